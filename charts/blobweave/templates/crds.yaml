{{- if .Values.crds.install }}
# Generated from crds/src by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: blobclusters.blobweave.io
spec:
  group: blobweave.io
  names:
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
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A Blobweave storage cluster. Deleting it stops its pods and keeps its data.
        properties:
          spec:
            default: {}
            description: The members of the cluster and their disks. Every field has a default.
            properties:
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
                  replicas:
                    default: 3
                    description: How many there are. It can grow, but not shrink.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                    x-kubernetes-validations:
                    - message: 'metadata shards cannot be removed: their nodes would be lost'
                      rule: self >= oldSelf
                  storage:
                    default:
                      size: 10Gi
                    description: The disk of each metadata shard.
                    properties:
                      size:
                        default: 10Gi
                        description: The size of the claim, such as 500Gi. It cannot change.
                        maxLength: 24
                        type: string
                        x-kubernetes-validations:
                        - message: the size must be at least 256Mi, and written like 512Mi, 500Gi or 2T
                          rule: self.matches('^[0-9]+([.][0-9]+)?([KMGTP]i|[kMGTP])?$') && !quantity(self).isLessThan(quantity('256Mi'))
                      storageClassName:
                        description: The claim's StorageClass, or the default one. It must not be served by Blobweave, and cannot change.
                        maxLength: 253
                        nullable: true
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: 'storage cannot change: for more room, add replicas or a pool'
                      rule: self == oldSelf
                type: object
              providerPools:
                default:
                - name: default
                  replicas: 3
                  storage:
                    size: 10Gi
                description: The stores that hold pages, in sets with the same kind of disk. The volume option `pool` picks one.
                items:
                  properties:
                    name:
                      description: At most 16 lowercase letters, digits and dashes.
                      maxLength: 16
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                      x-kubernetes-validations:
                      - message: a pool cannot be called any, which stands for all pools
                        rule: self != 'any'
                    replicas:
                      default: 3
                      description: How many providers the pool has. It can grow, but not shrink.
                      format: int32
                      maximum: 1000.0
                      minimum: 1.0
                      type: integer
                      x-kubernetes-validations:
                      - message: 'providers cannot be removed: their pages would be lost'
                        rule: self >= oldSelf
                    storage:
                      default:
                        size: 10Gi
                      description: The disk of each provider.
                      properties:
                        size:
                          default: 10Gi
                          description: The size of the claim, such as 500Gi. It cannot change.
                          maxLength: 24
                          type: string
                          x-kubernetes-validations:
                          - message: the size must be at least 256Mi, and written like 512Mi, 500Gi or 2T
                            rule: self.matches('^[0-9]+([.][0-9]+)?([KMGTP]i|[kMGTP])?$') && !quantity(self).isLessThan(quantity('256Mi'))
                        storageClassName:
                          description: The claim's StorageClass, or the default one. It must not be served by Blobweave, and cannot change.
                          maxLength: 253
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: 'storage cannot change: for more room, add replicas or a pool'
                        rule: self == oldSelf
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
                - message: 'a provider pool cannot be removed or renamed: its pages would be lost'
                  rule: oldSelf.all(old, self.exists(pool, pool.name == old.name))
              versionManagers:
                default:
                  replicas: 3
                  storage:
                    size: 10Gi
                description: The Raft group that orders commits and holds the directories.
                properties:
                  replicas:
                    default: 3
                    description: 1, 3, 5 or 7. The cluster serves while more than half of them are up. It cannot change.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: there must be 1, 3, 5 or 7 version managers
                      rule: self in [1, 3, 5, 7]
                    - message: the number of version managers cannot change
                      rule: self == oldSelf
                  storage:
                    default:
                      size: 10Gi
                    description: The disk of each version manager.
                    properties:
                      size:
                        default: 10Gi
                        description: The size of the claim, such as 500Gi. It cannot change.
                        maxLength: 24
                        type: string
                        x-kubernetes-validations:
                        - message: the size must be at least 256Mi, and written like 512Mi, 500Gi or 2T
                          rule: self.matches('^[0-9]+([.][0-9]+)?([KMGTP]i|[kMGTP])?$') && !quantity(self).isLessThan(quantity('256Mi'))
                      storageClassName:
                        description: The claim's StorageClass, or the default one. It must not be served by Blobweave, and cannot change.
                        maxLength: 253
                        nullable: true
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: 'storage cannot change: for more room, add replicas or a pool'
                      rule: self == oldSelf
                type: object
            type: object
          status:
            description: The cluster as the operator last saw it.
            nullable: true
            properties:
              clusterId:
                description: Chosen when the cluster was founded.
                nullable: true
                type: string
              conditions:
                description: 'Ready: the cluster serves. Healthy: nothing is down or missing. Stalled: the operator needs a person''s help.'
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
    served: true
    storage: true
    subresources:
      status: {}
{{- end }}
