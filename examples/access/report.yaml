# Lists the quick start's claim `data` through the gRPC API, with no mount.
apiVersion: blobweave.io/v1alpha1
kind: BlobAccess
metadata:
  name: report
spec:
  claims: [data]
  mode: ReadOnly
---
apiVersion: v1
kind: Pod
metadata:
  name: report
spec:
  restartPolicy: OnFailure
  containers:
    - name: list
      image: blobweave:0.1.0
      args: [ls, $(VOLUME)]
      env:
        - {name: BLOBWEAVE_CREDENTIALS, value: /credentials}
        - name: BLOBWEAVE_ENDPOINT
          valueFrom: {secretKeyRef: {name: report, key: endpoints}}
        - name: VOLUME
          valueFrom: {secretKeyRef: {name: report, key: volume.data}}
      volumeMounts: [{name: credentials, mountPath: /credentials}]
  volumes:
    - {name: credentials, secret: {secretName: report}}
