apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: database
spec:
  storageClassName: blobweave-ext4
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 2Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: database
spec:
  strategy: {type: Recreate}
  selector: {matchLabels: {app: database}}
  template:
    metadata: {labels: {app: database}}
    spec:
      # By default every start would open all files to the group, and PostgreSQL refuses such a directory.
      securityContext: {runAsUser: 999, runAsGroup: 999, fsGroup: 999, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: postgres
          # For data that you keep, name a major version, and set up passwords. This one listens only within its pod.
          image: postgres
          imagePullPolicy: IfNotPresent
          env:
            - {name: PGDATA, value: /data/postgres}
            - {name: PGHOST, value: 127.0.0.1}
          command: [sh, -euc]
          args:
            - |
              if [ ! -d $PGDATA ]; then
                rm -rf /data/new
                initdb --auth=trust --no-sync /data/new
                sync -f /data
                mv /data/new $PGDATA
              fi
              exec postgres -h 127.0.0.1 -k ''
          readinessProbe: {exec: {command: [pg_isready]}, periodSeconds: 5, timeoutSeconds: 5}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: database}}
