# Three pods write one checkpoint at once, each its own range of one file. It gets its name only when it is whole.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: blobweave-checkpoints
provisioner: csi.blobweave.io
parameters:
  cluster: default/main
  # Older checkpoints are removed.
  expireAfter: 7d
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: checkpoints
spec:
  storageClassName: blobweave-checkpoints
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 5Gi}}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: train
spec:
  completionMode: Indexed
  completions: 3
  parallelism: 3
  template:
    spec:
      restartPolicy: Never
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {job-name: train}}
      containers:
        - name: rank
          image: busybox
          imagePullPolicy: IfNotPresent
          workingDir: /checkpoints
          command: [sh, -euc]
          args:
            - |
              rank=$JOB_COMPLETION_INDEX
              for step in step-1 step-2; do
                [ ! -e $step ] || continue
                mkdir -p $step.partial
                # This stands for the rank's 4 MiB of the model.
                yes "$step rank $rank" |
                  dd of=$step.partial/model bs=1M seek=$((rank * 4)) count=4 iflag=fullblock conv=notrunc,fsync
                touch $step.partial/done-$rank
                if [ $rank = 0 ]; then
                  until [ -e $step.partial/done-1 ] && [ -e $step.partial/done-2 ]; do sleep 1; done
                  mv $step.partial $step
                fi
              done
          volumeMounts: [{name: checkpoints, mountPath: /checkpoints}]
      volumes:
        - {name: checkpoints, persistentVolumeClaim: {claimName: checkpoints}}
