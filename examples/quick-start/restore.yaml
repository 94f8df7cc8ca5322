# A new claim that starts from the snapshot, and a pod that sees it at /restored and the original at /data.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: restored
spec:
  storageClassName: blobweave
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 5Gi}}
  dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: before}
---
apiVersion: v1
kind: Pod
metadata:
  name: reader
spec:
  containers:
    - name: shell
      image: busybox
      imagePullPolicy: IfNotPresent
      command: [sh, -c, "trap exit TERM; sleep 365d & wait"]
      volumeMounts:
        - {name: data, mountPath: /data}
        - {name: restored, mountPath: /restored}
  volumes:
    - {name: data, persistentVolumeClaim: {claimName: data, readOnly: true}}
    - {name: restored, persistentVolumeClaim: {claimName: restored}}
