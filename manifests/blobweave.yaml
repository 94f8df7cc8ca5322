# Generated from the chart by `make generate`. Do not edit.
---
# A kubelet that is short of memory evicts pods of a lower priority first, and disruption budgets do not stop it.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: blobweave-storage
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: storage
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  # Storage pods outlive the chart, and cannot restart without their class.
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
value: 1000000
preemptionPolicy: Never
description: The storage pods of BlobClusters.
---
# Outside kube-system, GKE admits a pod of a system priority class only under a quota for that class.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: blobweave-csi-node
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-node
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  namespace: "blobweave-system"
spec:
  hard: {pods: 1G}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: ["system-node-critical"]}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: blobweave-csi-controller
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-controller
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  namespace: "blobweave-system"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: blobweave-csi-node
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-node
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  namespace: "blobweave-system"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: blobweave-operator
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  namespace: "blobweave-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: blobweave-csi-controller
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-controller
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters], verbs: [get, list]}
  - {apiGroups: [blobweave.io], resources: [blobshares], verbs: [get]}
  # While no operator renews its Lease, the controller turns Healthy to Unknown.
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [blobweave-operator], verbs: [get]}
  - {apiGroups: [blobweave.io], resources: [blobclusters/status], verbs: [patch]}
  - {apiGroups: [""], resources: [namespaces], verbs: [get]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  # The remaining rules are for the sidecars.
  - {apiGroups: [""], resources: [events], verbs: [list, watch, create, update, patch]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, update, patch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch]}
  # The provisioner reads Kubernetes nodes for claims whose StorageClass has WaitForFirstConsumer.
  - {apiGroups: [""], resources: [nodes], verbs: [get, list, watch]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshotclasses], verbs: [get, list, watch]}
  - apiGroups: [groupsnapshot.storage.k8s.io]
    resources: [volumegroupsnapshotcontents]
    verbs: [get, list, watch, update, patch]
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshotcontents/status], verbs: [update, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: blobweave-csi-node
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-node
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters], verbs: [get]}
  - {apiGroups: [""], resources: [namespaces, pods, persistentvolumes], verbs: [get]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: blobweave-operator
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters, blobaccesses, blobshares], verbs: [get, list, watch]}
  - {apiGroups: [blobweave.io], resources: [blobclusters/status, blobaccesses/status, blobshares/status], verbs: [patch]}
  - {apiGroups: [blobweave.io], resources: [blobclusters/finalizers, blobaccesses/finalizers], verbs: [update]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, create, patch, delete]}
  - {apiGroups: [""], resources: [services], verbs: [get, create, patch, delete]}
  # Where owner references are guarded, as on OpenShift, adopting an object takes the right to delete it.
  - {apiGroups: [""], resources: [configmaps], verbs: [get, create, patch, delete]}
  # The operator annotates storage pods, and restarts them one at a time in a rollout. The StatefulSets create them.
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, patch, delete]}
  - {apiGroups: [""], resources: [pods/eviction], verbs: [create]}
  # The operator deletes a claim after draining its member, or when the others can rebuild a member that must move.
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get]}
  - {apiGroups: [""], resources: [nodes], verbs: [get, list]}
  # The operator lets the CSI driver read each cluster's admin Secret. RBAC lets it grant only rights that it has.
  - {apiGroups: [""], resources: [secrets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [rbac.authorization.k8s.io], resources: [roles, rolebindings], verbs: [get, create, patch, delete]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
  # Only an event tells that the kubelet does not find a member's disk.
  - {apiGroups: [""], resources: [events], verbs: [list]}
---
# Whoever may edit a namespace can mount its claims, and so may open them through the API or share them too.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: blobweave-edit
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: edit
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - {apiGroups: [blobweave.io], resources: [blobaccesses, blobshares], verbs: [create, update, patch, delete, deletecollection]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: blobweave-view
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: view
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters, blobaccesses, blobshares], verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: blobweave-csi-controller
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-controller
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: blobweave-csi-controller}
subjects:
  - {kind: ServiceAccount, name: blobweave-csi-controller, namespace: "blobweave-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: blobweave-csi-node
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-node
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: blobweave-csi-node}
subjects:
  - {kind: ServiceAccount, name: blobweave-csi-node, namespace: "blobweave-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: blobweave-operator
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: blobweave-operator}
subjects:
  - {kind: ServiceAccount, name: blobweave-operator, namespace: "blobweave-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: blobweave-operator
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  namespace: "blobweave-system"
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [blobweave-operator], verbs: [get, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: blobweave-operator
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  namespace: "blobweave-system"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: blobweave-operator}
subjects:
  - {kind: ServiceAccount, name: blobweave-operator, namespace: "blobweave-system"}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: blobweave-csi-keeper
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-keeper
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  namespace: "blobweave-system"
spec:
  # A new keeper takes over while the old one runs. With a surge, a deleted pod is also replaced before it exits.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 10%, maxUnavailable: 0}
  # An image that crashes as it starts stops the rollout.
  minReadySeconds: 5
  selector:
    matchLabels:
      app.kubernetes.io/name: blobweave
      app.kubernetes.io/component: csi-keeper
  template:
    metadata:
      labels:
        app.kubernetes.io/name: blobweave
        app.kubernetes.io/component: csi-keeper
      annotations:
        cluster-autoscaler.kubernetes.io/enable-ds-eviction: "false"
    spec:
      serviceAccountName: blobweave-csi-node
      enableServiceLinks: false
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"operator":"Exists"}]
      affinity: {"nodeAffinity":{"requiredDuringSchedulingIgnoredDuringExecution":{"nodeSelectorTerms":[{"matchExpressions":[{"key":"eks.amazonaws.com/compute-type","operator":"NotIn","values":["fargate"]},{"key":"type","operator":"NotIn","values":["virtual-kubelet"]}]}]}}}
      automountServiceAccountToken: false
      priorityClassName: "system-node-critical"
      # The old keeper waits this long for the next one to start.
      terminationGracePeriodSeconds: 60
      volumes:
        - name: socket
          hostPath:
            path: "/var/lib/kubelet/plugins/csi.blobweave.io/keeper"
            type: DirectoryOrCreate
      containers:
        - name: keeper
          image: "blobweave:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          args: [csi, keeper, --socket=/keeper/keeper.sock]
          ports:
            - {name: metrics, containerPort: 9400}
          env:
            - {name: BLOBWEAVE_LOG, value: "warn,blobweave=info"}
            - {name: BLOBWEAVE_LOG_FORMAT, value: "json"}
            - {name: BLOBWEAVE_METRICS_LISTEN, value: "0.0.0.0:9400"}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          volumeMounts:
            - {name: socket, mountPath: /keeper}
          resources: {"requests":{"cpu":"1m","memory":"16Mi"}}
          # The keeper also runs the node plugin's delegated syscalls, which wait for a mount: growing a file system is one.
          securityContext: {privileged: true, runAsUser: 0, runAsGroup: 0, readOnlyRootFilesystem: true}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: blobweave-csi-node
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-node
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  namespace: "blobweave-system"
spec:
  updateStrategy:
    type: RollingUpdate
    # The new pod stands by before the old one stops, so that no pod's I/O waits for an image to be pulled.
    rollingUpdate: {maxSurge: 10%, maxUnavailable: 0}
  # An image that crashes as it starts stops the rollout.
  minReadySeconds: 5
  selector:
    matchLabels:
      app.kubernetes.io/name: blobweave
      app.kubernetes.io/component: csi-node
  template:
    metadata:
      labels:
        app.kubernetes.io/name: blobweave
        app.kubernetes.io/component: csi-node
      annotations:
        cluster-autoscaler.kubernetes.io/enable-ds-eviction: "false"
    spec:
      serviceAccountName: blobweave-csi-node
      enableServiceLinks: false
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"operator":"Exists"}]
      affinity: {"nodeAffinity":{"requiredDuringSchedulingIgnoredDuringExecution":{"nodeSelectorTerms":[{"matchExpressions":[{"key":"eks.amazonaws.com/compute-type","operator":"NotIn","values":["fargate"]},{"key":"type","operator":"NotIn","values":["virtual-kubelet"]}]}]}}}
      priorityClassName: "system-node-critical"
      # If there is no keeper, the node plugin needs this time to commit what pods have written.
      terminationGracePeriodSeconds: 60
      # A mount must see that a process which waits for the cluster is being killed, so that it can end the request.
      hostPID: true
      volumes:
        - name: kubelet
          hostPath: {path: "/var/lib/kubelet", type: Directory}
        - name: devices
          hostPath: {path: /dev, type: Directory}
        - {name: tmp, emptyDir: {}}
      containers:
        - name: driver
          image: "blobweave:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          args:
            - csi
            - node
            - --node-name=$(NODE_NAME)
            - --zone=$(ZONE)
            - "--kubelet-dir=/var/lib/kubelet"
            - "--memory=512Mi"
          ports:
            - {name: metrics, containerPort: 9400}
          env:
            - {name: BLOBWEAVE_LOG, value: "warn,blobweave=info"}
            - {name: BLOBWEAVE_LOG_FORMAT, value: "json"}
            - {name: BLOBWEAVE_METRICS_LISTEN, value: "0.0.0.0:9400"}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            # Kubernetes 1.35 and later copy this label from the Kubernetes node to the pod.
            - name: ZONE
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
          volumeMounts:
            # This directory has the same path as on the host, because the kubelet's requests name the host's paths.
            - {name: kubelet, mountPath: "/var/lib/kubelet", mountPropagation: Bidirectional}
            # The host's /dev is mounted because loop devices appear after the container has started.
            - {name: devices, mountPath: /dev}
            - {name: tmp, mountPath: /tmp}
          resources: {"requests":{"cpu":"50m","memory":"128Mi"}}
          securityContext: {privileged: true, runAsUser: 0, runAsGroup: 0, readOnlyRootFilesystem: true}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: blobweave-csi-controller
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-controller
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  namespace: "blobweave-system"
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      app.kubernetes.io/name: blobweave
      app.kubernetes.io/component: csi-controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: blobweave
        app.kubernetes.io/component: csi-controller
      annotations:
        kubectl.kubernetes.io/default-container: driver
    spec:
      serviceAccountName: blobweave-csi-controller
      enableServiceLinks: false
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"effect":"NoExecute","key":"node.kubernetes.io/unreachable","operator":"Exists","tolerationSeconds":30},{"effect":"NoExecute","key":"node.kubernetes.io/not-ready","operator":"Exists","tolerationSeconds":30}]
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: blobweave
              app.kubernetes.io/component: csi-controller
      volumes:
        - {name: socket, emptyDir: {}}
      containers:
        - name: driver
          image: "blobweave:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          args:
            - csi
            - controller
            - --socket=/csi/csi.sock
            - --operator-namespace=$(NAMESPACE)
            - --mover-namespace=velero
            - --mover-namespace=openshift-adp
          env:
            - {name: BLOBWEAVE_LOG, value: "warn,blobweave=info"}
            - {name: BLOBWEAVE_LOG_FORMAT, value: "json"}
            - {name: BLOBWEAVE_METRICS_LISTEN, value: "0.0.0.0:9400"}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
          ports:
            - {name: metrics, containerPort: 9400}
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
        - name: provisioner
          image: "registry.k8s.io/sig-storage/csi-provisioner:v6.4.1"
          imagePullPolicy: IfNotPresent
          args: ["--csi-address=/csi/csi.sock","--retry-interval-max=30s","--timeout=60s","--extra-create-metadata"]
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
        - name: resizer
          image: "registry.k8s.io/sig-storage/csi-resizer:v2.3.1"
          imagePullPolicy: IfNotPresent
          args: ["--csi-address=/csi/csi.sock","--retry-interval-max=30s","--resize-timeout=60s","--handle-volume-inuse-error=false"]
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
        - name: snapshotter
          image: "registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1"
          imagePullPolicy: IfNotPresent
          args: ["--csi-address=/csi/csi.sock","--retry-interval-max=30s","--timeout=60s"]
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: blobweave-operator
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "blobweave"
    app.kubernetes.io/version: "0.1.0"
  namespace: "blobweave-system"
spec:
  replicas: 1
  # In a rolling update two versions would take turns as leader, and each would roll out its own image.
  strategy: {type: Recreate}
  selector:
    matchLabels:
      app.kubernetes.io/name: blobweave
      app.kubernetes.io/component: operator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: blobweave
        app.kubernetes.io/component: operator
      annotations:
        # The storage pods' image. It is an annotation because kustomize cannot rewrite an image in an argument.
        blobweave.io/image: "blobweave:0.1.0"
    spec:
      serviceAccountName: blobweave-operator
      enableServiceLinks: false
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"effect":"NoExecute","key":"node.kubernetes.io/unreachable","operator":"Exists","tolerationSeconds":30},{"effect":"NoExecute","key":"node.kubernetes.io/not-ready","operator":"Exists","tolerationSeconds":30}]
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: blobweave
              app.kubernetes.io/component: operator
      containers:
        - name: operator
          image: "blobweave:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          args:
            - operator
            - --image=$(IMAGE)
            - --image-pull-policy=IfNotPresent
            - --priority-class=blobweave-storage
            - --namespace=$(NAMESPACE)
            - --identity=$(POD_NAME)
          env:
            - {name: BLOBWEAVE_LOG, value: "warn,blobweave=info"}
            - {name: BLOBWEAVE_LOG_FORMAT, value: "json"}
            - {name: BLOBWEAVE_METRICS_LISTEN, value: "0.0.0.0:9400"}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - name: IMAGE
              valueFrom: {fieldRef: {fieldPath: "metadata.annotations['blobweave.io/image']"}}
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: metrics, containerPort: 9400}
          resources: {"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.blobweave.io
  labels:
    app.kubernetes.io/name: blobweave
    app.kubernetes.io/component: csi-driver
spec:
  attachRequired: false
  # The driver applies a pod's fsGroup itself, and reads the pod for its fsGroupChangePolicy.
  podInfoOnMount: true
  fsGroupPolicy: None
  # With SELinux a mount takes the pod's context, and no file is relabelled.
  seLinuxMount: true
  volumeLifecycleModes: [Persistent]
