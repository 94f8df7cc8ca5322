# Generated from crds/src by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: blobclusters.blobweave.io
spec:
  group: blobweave.io
  names:
    categories:
    - blobweave
    kind: BlobCluster
    plural: blobclusters
    singular: blobcluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Healthy")].status
      name: Healthy
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.versionManagers
      name: Managers
      type: string
    - jsonPath: .status.metadataShards
      name: Shards
      type: string
    - jsonPath: .status.providers
      name: Providers
      type: string
    - jsonPath: .status.archive.recoveryPoint
      name: Archived
      type: date
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A Blobweave storage cluster. Deleting it stops its pods and keeps its disks.
        properties:
          spec:
            default: {}
            description: The members of the cluster and their disks. Every field has a default.
            properties:
              archive:
                description: Where cold pages and recovery points go. Once it is in use, it cannot be removed or moved.
                nullable: true
                properties:
                  claimName:
                    description: For file:///PATH, a ReadWriteMany claim of this namespace, which every storage pod mounts at PATH.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  interval:
                    default: 5m
                    description: The time between two recovery points, such as 90s, 1h or 1d.
                    maxLength: 16
                    type: string
                    x-kubernetes-validations:
                    - message: it must be at least 1s, and written like 90s, 5m, 1h30m or, in whole days, 7d
                      rule: 'self.matches(''^([0-9]{1,4}d|([0-9]{1,6}[hms])+)$'') && (self.endsWith(''d'') ? 24 * duration(self.replace(''d'', ''h'')).getSeconds() : duration(self).getSeconds()) >= 1'
                  secretName:
                    description: A Secret of this namespace with a key for each setting, such as AWS_ACCESS_KEY_ID or AWS_ENDPOINT.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  url:
                    description: 'Where the archive is: s3://BUCKET/PREFIX, gs://BUCKET/PREFIX, az://CONTAINER/PREFIX or file:///PATH.'
                    maxLength: 512
                    type: string
                    x-kubernetes-validations:
                    - message: the URL must begin with s3://, gs://, az:// or file:///, and go on with letters, digits and -._=/
                      rule: self.matches('^((s3|gs|az)://|file:///)[A-Za-z0-9][-A-Za-z0-9._=/]*$')
                required:
                - url
                type: object
                x-kubernetes-validations:
                - message: a file:// URL needs claimName, and no other URL takes one
                  rule: self.url.startsWith('file:') == has(self.claimName)
              disruptionBudgets:
                default: true
                description: Whether PodDisruptionBudgets keep node drains from taking a majority or a last copy.
                type: boolean
              image:
                description: Pins the storage pods' image. Unless it is set, they are upgraded with the operator.
                maxLength: 512
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: it must be an image with a tag or a digest, like example.com/blobweave:0.1.0
                  rule: self.matches('^([A-Za-z0-9][-A-Za-z0-9.]*(:[0-9]+)?/)?[a-z0-9][-a-z0-9._/]*(:[A-Za-z0-9_][-A-Za-z0-9_.]*)?(@sha256:[0-9a-f]{64})?$') && self.matches(':[^/]+$')
              imagePullSecrets:
                description: Secrets of this namespace with which to pull Blobweave's image.
                items:
                  description: LocalObjectReference contains enough information to let you locate the referenced object inside the same namespace.
                  properties:
                    name:
                      description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                      type: string
                  required:
                  - name
                  type: object
                type: array
              metadataShards:
                default:
                  replicas: 3
                  storage:
                    size: 10Gi
                description: The stores that hold the nodes of blobs' segment trees.
                properties:
                  pods:
                    description: 'Settings for these pods, laid over `spec.pods`: maps are merged by key, and other fields replaced.'
                    properties:
                      affinity:
                        description: Where the pods are scheduled, as in a pod. A podAntiAffinity replaces the operator's, which prefers distinct hosts.
                        properties:
                          nodeAffinity:
                            description: The Kubernetes nodes to run on.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          podAffinity:
                            description: The pods to run beside.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          podAntiAffinity:
                            description: The pods to keep away from.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                        type: object
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations of the pods.
                        type: object
                      labels:
                        additionalProperties:
                          type: string
                        description: More labels for the pods. The operator's own cannot be replaced.
                        type: object
                      nodeSelector:
                        additionalProperties:
                          type: string
                        description: Labels that a pod's Kubernetes node must have.
                        type: object
                      priorityClassName:
                        description: The pods' PriorityClass.
                        nullable: true
                        type: string
                      resources:
                        description: |-
                          Each pod's requests and limits. Unless set, it has no limit, and requests 256Mi and 50m of CPU, or 150m for a
                          version manager.
                        nullable: true
                        properties:
                          limits:
                            additionalProperties:
                              x-kubernetes-int-or-string: true
                            description: 'The most that each pod may use, such as `cpu: 1500m`.'
                            type: object
                          requests:
                            additionalProperties:
                              x-kubernetes-int-or-string: true
                            description: 'What is set aside for each pod, such as `memory: 4Gi`.'
                            type: object
                        type: object
                      securityContext:
                        description: |-
                          As in a pod. It replaces the user, group and fsGroup 65532, so `{}` leaves those to the platform, as OpenShift
                          needs. runAsNonRoot, seccompProfile and fsGroupChangePolicy keep the operator's values unless they are set.
                        properties:
                          appArmorProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                enum:
                                - RuntimeDefault
                                - Localhost
                                - Unconfined
                                type: string
                            required:
                            - type
                            type: object
                            x-kubernetes-validations:
                            - message: the type Localhost needs a localhostProfile, and no other type takes one
                              rule: (self.type == 'Localhost') == has(self.localhostProfile)
                          fsGroup:
                            format: int64
                            maximum: 2147483647.0
                            minimum: 0.0
                            type: integer
                          fsGroupChangePolicy:
                            enum:
                            - OnRootMismatch
                            - Always
                            type: string
                          runAsGroup:
                            format: int64
                            maximum: 2147483647.0
                            minimum: 0.0
                            type: integer
                          runAsNonRoot:
                            type: boolean
                          runAsUser:
                            format: int64
                            maximum: 2147483647.0
                            minimum: 0.0
                            type: integer
                          seLinuxChangePolicy:
                            enum:
                            - MountOption
                            - Recursive
                            type: string
                          seLinuxOptions:
                            properties:
                              level:
                                type: string
                              role:
                                type: string
                              type:
                                type: string
                              user:
                                type: string
                            type: object
                          seccompProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                enum:
                                - RuntimeDefault
                                - Localhost
                                - Unconfined
                                type: string
                            required:
                            - type
                            type: object
                            x-kubernetes-validations:
                            - message: the type Localhost needs a localhostProfile, and no other type takes one
                              rule: (self.type == 'Localhost') == has(self.localhostProfile)
                          supplementalGroups:
                            items:
                              format: int64
                              maximum: 2147483647.0
                              minimum: 0.0
                              type: integer
                            type: array
                          supplementalGroupsPolicy:
                            enum:
                            - Merge
                            - Strict
                            type: string
                          sysctls:
                            items:
                              properties:
                                name:
                                  maxLength: 253
                                  type: string
                                  x-kubernetes-validations:
                                  - message: it must be the name of a sysctl, such as net.ipv4.tcp_keepalive_time
                                    rule: self.matches('^[a-z0-9]([-_a-z0-9]*[a-z0-9])?([./][a-z0-9]([-_a-z0-9]*[a-z0-9])?)*$')
                                value:
                                  type: string
                              required:
                              - name
                              - value
                              type: object
                            maxItems: 64
                            type: array
                          windowsOptions:
                            properties:
                              gmsaCredentialSpec:
                                type: string
                              gmsaCredentialSpecName:
                                type: string
                              hostProcess:
                                type: boolean
                              runAsUserName:
                                type: string
                            type: object
                        type: object
                        x-kubernetes-validations:
                        - message: 'runAsUser: 0 needs runAsNonRoot: false'
                          rule: self.?runAsUser.orValue(1) != 0 || !self.?runAsNonRoot.orValue(true)
                      serviceAccountName:
                        description: The pods' ServiceAccount, to which a cloud can bind the archive's identity. Its Kubernetes token is not mounted.
                        maxLength: 253
                        type: string
                        x-kubernetes-validations:
                        - message: 'it must be the name of a ServiceAccount: lowercase letters and digits, with dashes or dots between them'
                          rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                      tolerations:
                        description: The taints that the pods tolerate, as in a pod.
                        items:
                          description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                          properties:
                            effect:
                              description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                              type: string
                            key:
                              description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                              type: string
                            operator:
                              description: Operator represents a key's relationship to the value. Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category. Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                              type: string
                            tolerationSeconds:
                              description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                              format: int64
                              type: integer
                            value:
                              description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                              type: string
                          type: object
                        nullable: true
                        type: array
                      topologySpreadConstraints:
                        description: |-
                          As in a pod. They replace the operator's, which prefer distinct hosts and zones. One without a labelSelector
                          counts the pods of its own set.
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        enum:
                                        - In
                                        - NotIn
                                        - Exists
                                        - DoesNotExist
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            maxSkew:
                              format: int32
                              minimum: 1.0
                              type: integer
                            minDomains:
                              format: int32
                              minimum: 1.0
                              type: integer
                            nodeAffinityPolicy:
                              enum:
                              - Honor
                              - Ignore
                              type: string
                            nodeTaintsPolicy:
                              enum:
                              - Honor
                              - Ignore
                              type: string
                            topologyKey:
                              maxLength: 317
                              type: string
                              x-kubernetes-validations:
                              - message: it must be the key of a label, like topology.kubernetes.io/zone
                                rule: self.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                            whenUnsatisfiable:
                              enum:
                              - DoNotSchedule
                              - ScheduleAnyway
                              type: string
                          required:
                          - maxSkew
                          - topologyKey
                          - whenUnsatisfiable
                          type: object
                          x-kubernetes-validations:
                          - message: 'minDomains needs whenUnsatisfiable: DoNotSchedule'
                            rule: '!has(self.minDomains) || self.whenUnsatisfiable == ''DoNotSchedule'''
                        maxItems: 8
                        type: array
                        x-kubernetes-list-map-keys:
                        - topologyKey
                        - whenUnsatisfiable
                        x-kubernetes-list-type: map
                    type: object
                  replicas:
                    default: 3
                    description: How many there are. Those that are to go are drained, and then their claims are deleted.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                  storage:
                    default:
                      size: 10Gi
                    description: The disk of each metadata shard.
                    properties:
                      size:
                        default: 10Gi
                        description: The size, such as 500Gi or 1.5T, and at least 256Mi. A claim can only grow, if its StorageClass allows expansion.
                        maxLength: 24
                        type: string
                        x-kubernetes-validations:
                        - message: the size must be at least 256Mi, and written like 512Mi, 500Gi or 2T
                          rule: self.matches('^[0-9]+([.][0-9]+)?([KMGTP]i|[kMGTP])?B?$') && !quantity(self.replace('B', '')).isLessThan(quantity('256Mi'))
                      storageClassName:
                        description: The claim's StorageClass, or the default one. It must not be served by Blobweave, and cannot change.
                        maxLength: 253
                        nullable: true
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: 'the StorageClass cannot change: to move pages to other disks, add a pool and remove this one'
                      rule: 'has(self.storageClassName) ? has(oldSelf.storageClassName) && self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName)'
                type: object
              paused:
                default: false
                description: While it is true, the operator changes no pod and no claim, whatever the spec says. The cluster goes on serving.
                type: boolean
              pods:
                description: Settings for all storage pods. A change restarts them, one at a time.
                properties:
                  affinity:
                    description: Where the pods are scheduled, as in a pod. A podAntiAffinity replaces the operator's, which prefers distinct hosts.
                    properties:
                      nodeAffinity:
                        description: The Kubernetes nodes to run on.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      podAffinity:
                        description: The pods to run beside.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      podAntiAffinity:
                        description: The pods to keep away from.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                    type: object
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations of the pods.
                    type: object
                  labels:
                    additionalProperties:
                      type: string
                    description: More labels for the pods. The operator's own cannot be replaced.
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: Labels that a pod's Kubernetes node must have.
                    type: object
                  priorityClassName:
                    description: The pods' PriorityClass.
                    nullable: true
                    type: string
                  resources:
                    description: |-
                      Each pod's requests and limits. Unless set, it has no limit, and requests 256Mi and 50m of CPU, or 150m for a
                      version manager.
                    nullable: true
                    properties:
                      limits:
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                        description: 'The most that each pod may use, such as `cpu: 1500m`.'
                        type: object
                      requests:
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                        description: 'What is set aside for each pod, such as `memory: 4Gi`.'
                        type: object
                    type: object
                  securityContext:
                    description: |-
                      As in a pod. It replaces the user, group and fsGroup 65532, so `{}` leaves those to the platform, as OpenShift
                      needs. runAsNonRoot, seccompProfile and fsGroupChangePolicy keep the operator's values unless they are set.
                    properties:
                      appArmorProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            enum:
                            - RuntimeDefault
                            - Localhost
                            - Unconfined
                            type: string
                        required:
                        - type
                        type: object
                        x-kubernetes-validations:
                        - message: the type Localhost needs a localhostProfile, and no other type takes one
                          rule: (self.type == 'Localhost') == has(self.localhostProfile)
                      fsGroup:
                        format: int64
                        maximum: 2147483647.0
                        minimum: 0.0
                        type: integer
                      fsGroupChangePolicy:
                        enum:
                        - OnRootMismatch
                        - Always
                        type: string
                      runAsGroup:
                        format: int64
                        maximum: 2147483647.0
                        minimum: 0.0
                        type: integer
                      runAsNonRoot:
                        type: boolean
                      runAsUser:
                        format: int64
                        maximum: 2147483647.0
                        minimum: 0.0
                        type: integer
                      seLinuxChangePolicy:
                        enum:
                        - MountOption
                        - Recursive
                        type: string
                      seLinuxOptions:
                        properties:
                          level:
                            type: string
                          role:
                            type: string
                          type:
                            type: string
                          user:
                            type: string
                        type: object
                      seccompProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            enum:
                            - RuntimeDefault
                            - Localhost
                            - Unconfined
                            type: string
                        required:
                        - type
                        type: object
                        x-kubernetes-validations:
                        - message: the type Localhost needs a localhostProfile, and no other type takes one
                          rule: (self.type == 'Localhost') == has(self.localhostProfile)
                      supplementalGroups:
                        items:
                          format: int64
                          maximum: 2147483647.0
                          minimum: 0.0
                          type: integer
                        type: array
                      supplementalGroupsPolicy:
                        enum:
                        - Merge
                        - Strict
                        type: string
                      sysctls:
                        items:
                          properties:
                            name:
                              maxLength: 253
                              type: string
                              x-kubernetes-validations:
                              - message: it must be the name of a sysctl, such as net.ipv4.tcp_keepalive_time
                                rule: self.matches('^[a-z0-9]([-_a-z0-9]*[a-z0-9])?([./][a-z0-9]([-_a-z0-9]*[a-z0-9])?)*$')
                            value:
                              type: string
                          required:
                          - name
                          - value
                          type: object
                        maxItems: 64
                        type: array
                      windowsOptions:
                        properties:
                          gmsaCredentialSpec:
                            type: string
                          gmsaCredentialSpecName:
                            type: string
                          hostProcess:
                            type: boolean
                          runAsUserName:
                            type: string
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: 'runAsUser: 0 needs runAsNonRoot: false'
                      rule: self.?runAsUser.orValue(1) != 0 || !self.?runAsNonRoot.orValue(true)
                  serviceAccountName:
                    description: The pods' ServiceAccount, to which a cloud can bind the archive's identity. Its Kubernetes token is not mounted.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: 'it must be the name of a ServiceAccount: lowercase letters and digits, with dashes or dots between them'
                      rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                  tolerations:
                    description: The taints that the pods tolerate, as in a pod.
                    items:
                      description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                          type: string
                        operator:
                          description: Operator represents a key's relationship to the value. Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category. Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                          type: string
                        tolerationSeconds:
                          description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    nullable: true
                    type: array
                  topologySpreadConstraints:
                    description: |-
                      As in a pod. They replace the operator's, which prefer distinct hosts and zones. One without a labelSelector
                      counts the pods of its own set.
                    items:
                      properties:
                        labelSelector:
                          properties:
                            matchExpressions:
                              items:
                                properties:
                                  key:
                                    type: string
                                  operator:
                                    enum:
                                    - In
                                    - NotIn
                                    - Exists
                                    - DoesNotExist
                                    type: string
                                  values:
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              type: object
                          type: object
                        matchLabelKeys:
                          items:
                            type: string
                          type: array
                        maxSkew:
                          format: int32
                          minimum: 1.0
                          type: integer
                        minDomains:
                          format: int32
                          minimum: 1.0
                          type: integer
                        nodeAffinityPolicy:
                          enum:
                          - Honor
                          - Ignore
                          type: string
                        nodeTaintsPolicy:
                          enum:
                          - Honor
                          - Ignore
                          type: string
                        topologyKey:
                          maxLength: 317
                          type: string
                          x-kubernetes-validations:
                          - message: it must be the key of a label, like topology.kubernetes.io/zone
                            rule: self.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                        whenUnsatisfiable:
                          enum:
                          - DoNotSchedule
                          - ScheduleAnyway
                          type: string
                      required:
                      - maxSkew
                      - topologyKey
                      - whenUnsatisfiable
                      type: object
                      x-kubernetes-validations:
                      - message: 'minDomains needs whenUnsatisfiable: DoNotSchedule'
                        rule: '!has(self.minDomains) || self.whenUnsatisfiable == ''DoNotSchedule'''
                    maxItems: 8
                    type: array
                    x-kubernetes-list-map-keys:
                    - topologyKey
                    - whenUnsatisfiable
                    x-kubernetes-list-type: map
                type: object
              providerPools:
                default:
                - medium: Disk
                  name: default
                  replicas: 3
                  storage:
                    size: 10Gi
                description: |-
                  The stores that hold pages, in sets with the same kind of disk. The volume option `pool` picks one.
                  A pool that is taken out of this list is drained, and then its claims are deleted.
                items:
                  properties:
                    medium:
                      default: Disk
                      description: |-
                        Where pages are kept. Disk is a claim. Memory is the pod's RAM, and Ephemeral its Kubernetes node's spare disk:
                        both end with the pod, and serve only volumes that name the pool. It cannot change.
                      enum:
                      - Disk
                      - Memory
                      - Ephemeral
                      type: string
                      x-kubernetes-validations:
                      - message: 'a pool''s medium cannot change: add another pool'
                        rule: self == oldSelf
                    name:
                      description: 'The pool''s name, for the volume option `pool`: at most 16 lowercase letters, digits and dashes.'
                      maxLength: 16
                      type: string
                      x-kubernetes-validations:
                      - message: a pool's name must be lowercase letters and digits, with dashes between them
                        rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                      - message: a pool cannot be called any, which stands for all pools
                        rule: self != 'any'
                    pods:
                      description: 'Settings for these pods, laid over `spec.pods`: maps are merged by key, and other fields replaced.'
                      properties:
                        affinity:
                          description: Where the pods are scheduled, as in a pod. A podAntiAffinity replaces the operator's, which prefers distinct hosts.
                          properties:
                            nodeAffinity:
                              description: The Kubernetes nodes to run on.
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                            podAffinity:
                              description: The pods to run beside.
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                            podAntiAffinity:
                              description: The pods to keep away from.
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                          type: object
                        annotations:
                          additionalProperties:
                            type: string
                          description: Annotations of the pods.
                          type: object
                        labels:
                          additionalProperties:
                            type: string
                          description: More labels for the pods. The operator's own cannot be replaced.
                          type: object
                        nodeSelector:
                          additionalProperties:
                            type: string
                          description: Labels that a pod's Kubernetes node must have.
                          type: object
                        priorityClassName:
                          description: The pods' PriorityClass.
                          nullable: true
                          type: string
                        resources:
                          description: |-
                            Each pod's requests and limits. Unless set, it has no limit, and requests 256Mi and 50m of CPU, or 150m for a
                            version manager.
                          nullable: true
                          properties:
                            limits:
                              additionalProperties:
                                x-kubernetes-int-or-string: true
                              description: 'The most that each pod may use, such as `cpu: 1500m`.'
                              type: object
                            requests:
                              additionalProperties:
                                x-kubernetes-int-or-string: true
                              description: 'What is set aside for each pod, such as `memory: 4Gi`.'
                              type: object
                          type: object
                        securityContext:
                          description: |-
                            As in a pod. It replaces the user, group and fsGroup 65532, so `{}` leaves those to the platform, as OpenShift
                            needs. runAsNonRoot, seccompProfile and fsGroupChangePolicy keep the operator's values unless they are set.
                          properties:
                            appArmorProfile:
                              properties:
                                localhostProfile:
                                  type: string
                                type:
                                  enum:
                                  - RuntimeDefault
                                  - Localhost
                                  - Unconfined
                                  type: string
                              required:
                              - type
                              type: object
                              x-kubernetes-validations:
                              - message: the type Localhost needs a localhostProfile, and no other type takes one
                                rule: (self.type == 'Localhost') == has(self.localhostProfile)
                            fsGroup:
                              format: int64
                              maximum: 2147483647.0
                              minimum: 0.0
                              type: integer
                            fsGroupChangePolicy:
                              enum:
                              - OnRootMismatch
                              - Always
                              type: string
                            runAsGroup:
                              format: int64
                              maximum: 2147483647.0
                              minimum: 0.0
                              type: integer
                            runAsNonRoot:
                              type: boolean
                            runAsUser:
                              format: int64
                              maximum: 2147483647.0
                              minimum: 0.0
                              type: integer
                            seLinuxChangePolicy:
                              enum:
                              - MountOption
                              - Recursive
                              type: string
                            seLinuxOptions:
                              properties:
                                level:
                                  type: string
                                role:
                                  type: string
                                type:
                                  type: string
                                user:
                                  type: string
                              type: object
                            seccompProfile:
                              properties:
                                localhostProfile:
                                  type: string
                                type:
                                  enum:
                                  - RuntimeDefault
                                  - Localhost
                                  - Unconfined
                                  type: string
                              required:
                              - type
                              type: object
                              x-kubernetes-validations:
                              - message: the type Localhost needs a localhostProfile, and no other type takes one
                                rule: (self.type == 'Localhost') == has(self.localhostProfile)
                            supplementalGroups:
                              items:
                                format: int64
                                maximum: 2147483647.0
                                minimum: 0.0
                                type: integer
                              type: array
                            supplementalGroupsPolicy:
                              enum:
                              - Merge
                              - Strict
                              type: string
                            sysctls:
                              items:
                                properties:
                                  name:
                                    maxLength: 253
                                    type: string
                                    x-kubernetes-validations:
                                    - message: it must be the name of a sysctl, such as net.ipv4.tcp_keepalive_time
                                      rule: self.matches('^[a-z0-9]([-_a-z0-9]*[a-z0-9])?([./][a-z0-9]([-_a-z0-9]*[a-z0-9])?)*$')
                                  value:
                                    type: string
                                required:
                                - name
                                - value
                                type: object
                              maxItems: 64
                              type: array
                            windowsOptions:
                              properties:
                                gmsaCredentialSpec:
                                  type: string
                                gmsaCredentialSpecName:
                                  type: string
                                hostProcess:
                                  type: boolean
                                runAsUserName:
                                  type: string
                              type: object
                          type: object
                          x-kubernetes-validations:
                          - message: 'runAsUser: 0 needs runAsNonRoot: false'
                            rule: self.?runAsUser.orValue(1) != 0 || !self.?runAsNonRoot.orValue(true)
                        serviceAccountName:
                          description: The pods' ServiceAccount, to which a cloud can bind the archive's identity. Its Kubernetes token is not mounted.
                          maxLength: 253
                          type: string
                          x-kubernetes-validations:
                          - message: 'it must be the name of a ServiceAccount: lowercase letters and digits, with dashes or dots between them'
                            rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                        tolerations:
                          description: The taints that the pods tolerate, as in a pod.
                          items:
                            description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                            properties:
                              effect:
                                description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                                type: string
                              key:
                                description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                                type: string
                              operator:
                                description: Operator represents a key's relationship to the value. Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category. Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                                type: string
                              tolerationSeconds:
                                description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                                format: int64
                                type: integer
                              value:
                                description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                                type: string
                            type: object
                          nullable: true
                          type: array
                        topologySpreadConstraints:
                          description: |-
                            As in a pod. They replace the operator's, which prefer distinct hosts and zones. One without a labelSelector
                            counts the pods of its own set.
                          items:
                            properties:
                              labelSelector:
                                properties:
                                  matchExpressions:
                                    items:
                                      properties:
                                        key:
                                          type: string
                                        operator:
                                          enum:
                                          - In
                                          - NotIn
                                          - Exists
                                          - DoesNotExist
                                          type: string
                                        values:
                                          items:
                                            type: string
                                          type: array
                                      required:
                                      - key
                                      - operator
                                      type: object
                                    type: array
                                  matchLabels:
                                    additionalProperties:
                                      type: string
                                    type: object
                                type: object
                              matchLabelKeys:
                                items:
                                  type: string
                                type: array
                              maxSkew:
                                format: int32
                                minimum: 1.0
                                type: integer
                              minDomains:
                                format: int32
                                minimum: 1.0
                                type: integer
                              nodeAffinityPolicy:
                                enum:
                                - Honor
                                - Ignore
                                type: string
                              nodeTaintsPolicy:
                                enum:
                                - Honor
                                - Ignore
                                type: string
                              topologyKey:
                                maxLength: 317
                                type: string
                                x-kubernetes-validations:
                                - message: it must be the key of a label, like topology.kubernetes.io/zone
                                  rule: self.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                              whenUnsatisfiable:
                                enum:
                                - DoNotSchedule
                                - ScheduleAnyway
                                type: string
                            required:
                            - maxSkew
                            - topologyKey
                            - whenUnsatisfiable
                            type: object
                            x-kubernetes-validations:
                            - message: 'minDomains needs whenUnsatisfiable: DoNotSchedule'
                              rule: '!has(self.minDomains) || self.whenUnsatisfiable == ''DoNotSchedule'''
                          maxItems: 8
                          type: array
                          x-kubernetes-list-map-keys:
                          - topologyKey
                          - whenUnsatisfiable
                          x-kubernetes-list-type: map
                      type: object
                    replicas:
                      default: 3
                      description: How many providers the pool has. Those that are to go are drained, and then their claims are deleted.
                      format: int32
                      maximum: 1000.0
                      minimum: 1.0
                      type: integer
                    storage:
                      default:
                        size: 10Gi
                      description: The disk of each provider. Without a claim, only its size counts.
                      properties:
                        size:
                          default: 10Gi
                          description: The size, such as 500Gi or 1.5T, and at least 256Mi. A claim can only grow, if its StorageClass allows expansion.
                          maxLength: 24
                          type: string
                          x-kubernetes-validations:
                          - message: the size must be at least 256Mi, and written like 512Mi, 500Gi or 2T
                            rule: self.matches('^[0-9]+([.][0-9]+)?([KMGTP]i|[kMGTP])?B?$') && !quantity(self.replace('B', '')).isLessThan(quantity('256Mi'))
                        storageClassName:
                          description: The claim's StorageClass, or the default one. It must not be served by Blobweave, and cannot change.
                          maxLength: 253
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: 'the StorageClass cannot change: to move pages to other disks, add a pool and remove this one'
                        rule: 'has(self.storageClassName) ? has(oldSelf.storageClassName) && self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName)'
                  required:
                  - name
                  type: object
                maxItems: 32
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
                x-kubernetes-validations:
                - message: at least one pool must have the medium Disk
                  rule: self.exists(pool, pool.medium == 'Disk')
              replaceMembers:
                default: true
                description: Whether a member is replaced when the Kubernetes node with its disk has gone, or shares a host while one is free.
                type: boolean
              restoreFrom:
                description: The archive of a lost cluster, from which this one starts. It is only read, and cannot be added later.
                nullable: true
                properties:
                  claimName:
                    description: For file:///PATH, a ReadWriteMany claim of this namespace, which every storage pod mounts at PATH.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  secretName:
                    description: A Secret of this namespace with a key for each setting, such as AWS_ACCESS_KEY_ID or AWS_ENDPOINT.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  url:
                    description: 'Where the archive is: s3://BUCKET/PREFIX, gs://BUCKET/PREFIX, az://CONTAINER/PREFIX or file:///PATH.'
                    maxLength: 512
                    type: string
                    x-kubernetes-validations:
                    - message: the URL must begin with s3://, gs://, az:// or file:///, and go on with letters, digits and -._=/
                      rule: self.matches('^((s3|gs|az)://|file:///)[A-Za-z0-9][-A-Za-z0-9._=/]*$')
                required:
                - url
                type: object
                x-kubernetes-validations:
                - message: a file:// URL needs claimName, and no other URL takes one
                  rule: self.url.startsWith('file:') == has(self.claimName)
              tls:
                default:
                  authorityLifetime: 43800h
                  certificateLifetime: 2160h
                  enabled: true
                description: Mutual TLS between all members and clients.
                properties:
                  authorityLifetime:
                    default: 43800h
                    description: 'For how long the operator''s own CA is valid: at least four times certificateLifetime. It is replaced before it ends.'
                    maxLength: 16
                    type: string
                    x-kubernetes-validations:
                    - message: it must be at least 40s, and written like 90s, 5m, 1h30m or, in whole days, 7d
                      rule: 'self.matches(''^([0-9]{1,4}d|([0-9]{1,6}[hms])+)$'') && (self.endsWith(''d'') ? 24 * duration(self.replace(''d'', ''h'')).getSeconds() : duration(self).getSeconds()) >= 40'
                  authoritySecret:
                    description: A Secret of this namespace whose tls.crt and tls.key are the CA to sign with. Unless set, the operator makes one.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  certificateLifetime:
                    default: 2160h
                    description: For how long a certificate is valid, such as 90d or 12h. It is renewed half way.
                    maxLength: 16
                    type: string
                    x-kubernetes-validations:
                    - message: it must be at least 10s, and written like 90s, 5m, 1h30m or, in whole days, 7d
                      rule: 'self.matches(''^([0-9]{1,4}d|([0-9]{1,6}[hms])+)$'') && (self.endsWith(''d'') ? 24 * duration(self.replace(''d'', ''h'')).getSeconds() : duration(self).getSeconds()) >= 10'
                  enabled:
                    default: true
                    description: |-
                      Whether TLS is on. Without it, any pod that reaches the storage pods can read and change every volume.
                      It cannot change.
                    type: boolean
                    x-kubernetes-validations:
                    - message: 'TLS cannot be switched while the cluster runs: delete the BlobCluster, which keeps its disks, and apply it again'
                      rule: self == oldSelf
                type: object
                x-kubernetes-validations:
                - message: authorityLifetime must be at least four times certificateLifetime, to leave time for replacing the CA
                  rule: 'has(self.authoritySecret) || (self.authorityLifetime.endsWith(''d'') ? 24 * duration(self.authorityLifetime.replace(''d'', ''h'')).getSeconds() : duration(self.authorityLifetime).getSeconds()) >= 4 * (self.certificateLifetime.endsWith(''d'') ? 24 * duration(self.certificateLifetime.replace(''d'', ''h'')).getSeconds() : duration(self.certificateLifetime).getSeconds())'
                - message: authoritySecret needs TLS enabled
                  rule: self.enabled || !has(self.authoritySecret)
              topology:
                description: The labels of Kubernetes nodes that tell hosts and zones apart.
                nullable: true
                properties:
                  hostLabel:
                    description: |-
                      No two copies of a page go to Kubernetes nodes with the same value of this label. Unless set, each Kubernetes
                      node is a host.
                    maxLength: 317
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: it must be the key of a label, like topology.kubernetes.io/zone
                      rule: self.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                  zoneLabel:
                    description: 'Copies go to distinct values of this label where there are enough: topology.kubernetes.io/zone unless set.'
                    maxLength: 317
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: it must be the key of a label, like topology.kubernetes.io/zone
                      rule: self.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                type: object
              versionManagers:
                default:
                  replicas: 3
                  storage:
                    size: 10Gi
                description: The Raft group that orders commits and holds the directories.
                properties:
                  pods:
                    description: 'Settings for these pods, laid over `spec.pods`: maps are merged by key, and other fields replaced.'
                    properties:
                      affinity:
                        description: Where the pods are scheduled, as in a pod. A podAntiAffinity replaces the operator's, which prefers distinct hosts.
                        properties:
                          nodeAffinity:
                            description: The Kubernetes nodes to run on.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          podAffinity:
                            description: The pods to run beside.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          podAntiAffinity:
                            description: The pods to keep away from.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                        type: object
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations of the pods.
                        type: object
                      labels:
                        additionalProperties:
                          type: string
                        description: More labels for the pods. The operator's own cannot be replaced.
                        type: object
                      nodeSelector:
                        additionalProperties:
                          type: string
                        description: Labels that a pod's Kubernetes node must have.
                        type: object
                      priorityClassName:
                        description: The pods' PriorityClass.
                        nullable: true
                        type: string
                      resources:
                        description: |-
                          Each pod's requests and limits. Unless set, it has no limit, and requests 256Mi and 50m of CPU, or 150m for a
                          version manager.
                        nullable: true
                        properties:
                          limits:
                            additionalProperties:
                              x-kubernetes-int-or-string: true
                            description: 'The most that each pod may use, such as `cpu: 1500m`.'
                            type: object
                          requests:
                            additionalProperties:
                              x-kubernetes-int-or-string: true
                            description: 'What is set aside for each pod, such as `memory: 4Gi`.'
                            type: object
                        type: object
                      securityContext:
                        description: |-
                          As in a pod. It replaces the user, group and fsGroup 65532, so `{}` leaves those to the platform, as OpenShift
                          needs. runAsNonRoot, seccompProfile and fsGroupChangePolicy keep the operator's values unless they are set.
                        properties:
                          appArmorProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                enum:
                                - RuntimeDefault
                                - Localhost
                                - Unconfined
                                type: string
                            required:
                            - type
                            type: object
                            x-kubernetes-validations:
                            - message: the type Localhost needs a localhostProfile, and no other type takes one
                              rule: (self.type == 'Localhost') == has(self.localhostProfile)
                          fsGroup:
                            format: int64
                            maximum: 2147483647.0
                            minimum: 0.0
                            type: integer
                          fsGroupChangePolicy:
                            enum:
                            - OnRootMismatch
                            - Always
                            type: string
                          runAsGroup:
                            format: int64
                            maximum: 2147483647.0
                            minimum: 0.0
                            type: integer
                          runAsNonRoot:
                            type: boolean
                          runAsUser:
                            format: int64
                            maximum: 2147483647.0
                            minimum: 0.0
                            type: integer
                          seLinuxChangePolicy:
                            enum:
                            - MountOption
                            - Recursive
                            type: string
                          seLinuxOptions:
                            properties:
                              level:
                                type: string
                              role:
                                type: string
                              type:
                                type: string
                              user:
                                type: string
                            type: object
                          seccompProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                enum:
                                - RuntimeDefault
                                - Localhost
                                - Unconfined
                                type: string
                            required:
                            - type
                            type: object
                            x-kubernetes-validations:
                            - message: the type Localhost needs a localhostProfile, and no other type takes one
                              rule: (self.type == 'Localhost') == has(self.localhostProfile)
                          supplementalGroups:
                            items:
                              format: int64
                              maximum: 2147483647.0
                              minimum: 0.0
                              type: integer
                            type: array
                          supplementalGroupsPolicy:
                            enum:
                            - Merge
                            - Strict
                            type: string
                          sysctls:
                            items:
                              properties:
                                name:
                                  maxLength: 253
                                  type: string
                                  x-kubernetes-validations:
                                  - message: it must be the name of a sysctl, such as net.ipv4.tcp_keepalive_time
                                    rule: self.matches('^[a-z0-9]([-_a-z0-9]*[a-z0-9])?([./][a-z0-9]([-_a-z0-9]*[a-z0-9])?)*$')
                                value:
                                  type: string
                              required:
                              - name
                              - value
                              type: object
                            maxItems: 64
                            type: array
                          windowsOptions:
                            properties:
                              gmsaCredentialSpec:
                                type: string
                              gmsaCredentialSpecName:
                                type: string
                              hostProcess:
                                type: boolean
                              runAsUserName:
                                type: string
                            type: object
                        type: object
                        x-kubernetes-validations:
                        - message: 'runAsUser: 0 needs runAsNonRoot: false'
                          rule: self.?runAsUser.orValue(1) != 0 || !self.?runAsNonRoot.orValue(true)
                      serviceAccountName:
                        description: The pods' ServiceAccount, to which a cloud can bind the archive's identity. Its Kubernetes token is not mounted.
                        maxLength: 253
                        type: string
                        x-kubernetes-validations:
                        - message: 'it must be the name of a ServiceAccount: lowercase letters and digits, with dashes or dots between them'
                          rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                      tolerations:
                        description: The taints that the pods tolerate, as in a pod.
                        items:
                          description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                          properties:
                            effect:
                              description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                              type: string
                            key:
                              description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                              type: string
                            operator:
                              description: Operator represents a key's relationship to the value. Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category. Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                              type: string
                            tolerationSeconds:
                              description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                              format: int64
                              type: integer
                            value:
                              description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                              type: string
                          type: object
                        nullable: true
                        type: array
                      topologySpreadConstraints:
                        description: |-
                          As in a pod. They replace the operator's, which prefer distinct hosts and zones. One without a labelSelector
                          counts the pods of its own set.
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        enum:
                                        - In
                                        - NotIn
                                        - Exists
                                        - DoesNotExist
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            maxSkew:
                              format: int32
                              minimum: 1.0
                              type: integer
                            minDomains:
                              format: int32
                              minimum: 1.0
                              type: integer
                            nodeAffinityPolicy:
                              enum:
                              - Honor
                              - Ignore
                              type: string
                            nodeTaintsPolicy:
                              enum:
                              - Honor
                              - Ignore
                              type: string
                            topologyKey:
                              maxLength: 317
                              type: string
                              x-kubernetes-validations:
                              - message: it must be the key of a label, like topology.kubernetes.io/zone
                                rule: self.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                            whenUnsatisfiable:
                              enum:
                              - DoNotSchedule
                              - ScheduleAnyway
                              type: string
                          required:
                          - maxSkew
                          - topologyKey
                          - whenUnsatisfiable
                          type: object
                          x-kubernetes-validations:
                          - message: 'minDomains needs whenUnsatisfiable: DoNotSchedule'
                            rule: '!has(self.minDomains) || self.whenUnsatisfiable == ''DoNotSchedule'''
                        maxItems: 8
                        type: array
                        x-kubernetes-list-map-keys:
                        - topologyKey
                        - whenUnsatisfiable
                        x-kubernetes-list-type: map
                    type: object
                  replicas:
                    default: 3
                    description: 'How many there are: 1, 3, 5 or 7. The cluster serves while more than half of them are up.'
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: there must be 1, 3, 5 or 7 version managers
                      rule: self in [1, 3, 5, 7]
                  storage:
                    default:
                      size: 10Gi
                    description: The disk of each version manager.
                    properties:
                      size:
                        default: 10Gi
                        description: The size, such as 500Gi or 1.5T, and at least 256Mi. A claim can only grow, if its StorageClass allows expansion.
                        maxLength: 24
                        type: string
                        x-kubernetes-validations:
                        - message: the size must be at least 256Mi, and written like 512Mi, 500Gi or 2T
                          rule: self.matches('^[0-9]+([.][0-9]+)?([KMGTP]i|[kMGTP])?B?$') && !quantity(self.replace('B', '')).isLessThan(quantity('256Mi'))
                      storageClassName:
                        description: The claim's StorageClass, or the default one. It must not be served by Blobweave, and cannot change.
                        maxLength: 253
                        nullable: true
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: 'the StorageClass cannot change: to move pages to other disks, add a pool and remove this one'
                      rule: 'has(self.storageClassName) ? has(oldSelf.storageClassName) && self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName)'
                type: object
            type: object
            x-kubernetes-validations:
            - message: 'only a new cluster can be restored: restoreFrom cannot be added, nor its URL changed'
              rule: '!has(self.restoreFrom) || has(oldSelf.restoreFrom) && self.restoreFrom.url == oldSelf.restoreFrom.url'
            - message: 'archive and restoreFrom must differ: an archive belongs to the cluster that first wrote it'
              rule: '!has(self.archive) || !has(self.restoreFrom) || self.archive.url != self.restoreFrom.url && (!has(self.archive.claimName) || self.archive.claimName != self.restoreFrom.?claimName.orValue(''''))'
          status:
            default:
              observedGeneration: -1
            description: The cluster as the operator last saw it.
            nullable: true
            properties:
              adminSecret:
                description: The Secret of this namespace that holds an administrator's credentials. Without it, traffic is plain text.
                nullable: true
                type: string
              archive:
                description: How far the archive has got.
                nullable: true
                properties:
                  inUse:
                    default: false
                    description: Whether the archive holds data, perhaps the only copy of some.
                    type: boolean
                  recoveryPoint:
                    description: The moment to which the cluster can be restored from its archive.
                    format: date-time
                    nullable: true
                    type: string
                  restoring:
                    default: false
                    description: Whether some data is, or may be, still only in restoreFrom.
                    type: boolean
                type: object
              clusterId:
                description: The cluster's id, chosen when it was founded.
                nullable: true
                type: string
              conditions:
                description: |-
                  Ready: the cluster serves, and is as the spec says. Healthy: nothing is down or missing. Reconciling: the
                  operator is at work. Stalled: it needs a person's help. Archiving: recovery points are being made.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              endpoints:
                description: The version managers' addresses, for clients within Kubernetes.
                items:
                  type: string
                type: array
              metadataShards:
                description: How many metadata shards' pods are ready, out of how many.
                nullable: true
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              providers:
                description: How many providers' pods are ready, out of how many.
                nullable: true
                type: string
              versionManagers:
                description: How many version managers' pods are ready, out of how many.
                nullable: true
                type: string
            type: object
        title: BlobCluster
        type: object
        x-kubernetes-validations:
        - message: the name must begin with a letter, and have at most 26 lowercase letters, digits and dashes
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,24}[a-z0-9])?$')
        - message: 'the archive cannot be removed or moved: it may hold the only copy of cold pages'
          rule: '!oldSelf.?status.?archive.?inUse.orValue(false) || !has(oldSelf.spec.archive) || self.spec.?archive.?url.orValue('''') == oldSelf.spec.archive.url'
        - message: 'restoreFrom must stay while status.archive.restoring is true: some data is only there'
          rule: '!oldSelf.?status.?archive.?restoring.orValue(true) || !has(oldSelf.spec.restoreFrom) || has(self.spec.restoreFrom)'
    served: true
    storage: true
    subresources:
      status: {}
