# The dataset as it was at the tag v1, and a Job that reads it. No data is copied.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dataset-v1
  annotations: {blobweave.io/at: v1}
spec:
  storageClassName: blobweave
  accessModes: [ReadOnlyMany]
  resources: {requests: {storage: 5Gi}}
  dataSource: {kind: PersistentVolumeClaim, name: dataset}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: evaluate
spec:
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: read
          image: busybox
          imagePullPolicy: IfNotPresent
          workingDir: /dataset
          command: [find, ., -type, f, -exec, sha256sum, "{}", +]
          volumeMounts: [{name: dataset, mountPath: /dataset}]
      volumes:
        - {name: dataset, persistentVolumeClaim: {claimName: dataset-v1, readOnly: true}}
