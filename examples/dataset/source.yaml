# The dataset as it changes.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dataset
spec:
  storageClassName: blobweave
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 5Gi}}
