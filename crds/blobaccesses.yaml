# Generated from crds/src by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: blobaccesses.blobweave.io
spec:
  group: blobweave.io
  names:
    categories:
    - blobweave
    kind: BlobAccess
    plural: blobaccesses
    singular: blobaccess
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .spec.mode
      name: Mode
      type: string
    - jsonPath: .spec.claims
      name: Claims
      type: string
    - jsonPath: .status.cluster
      name: Cluster
      type: string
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
        description: Credentials for Blobweave's gRPC API, in a Secret of the same name. Deleting it revokes them.
        properties:
          spec:
            description: Which claims the Secret opens, and for what.
            properties:
              claims:
                description: 'The names of the PersistentVolumeClaims to open: of this namespace, and all served by one BlobCluster.'
                items:
                  maxLength: 246
                  pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                  type: string
                maxItems: 64
                minItems: 1
                type: array
                x-kubernetes-list-type: set
              mode:
                default: ReadOnly
                description: Whether the Secret may only read those claims (ReadOnly), or also change them (ReadWrite).
                enum:
                - ReadOnly
                - ReadWrite
                type: string
            required:
            - claims
            type: object
          status:
            default:
              observedGeneration: -1
            description: What has been granted.
            nullable: true
            properties:
              cluster:
                description: NAMESPACE/NAME of the BlobCluster that serves the claims.
                nullable: true
                type: string
              conditions:
                description: 'Ready: the Secret opens every claim. Reconciling: not yet. Stalled: the operator needs a person''s help.'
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
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              volumes:
                additionalProperties:
                  type: string
                description: The volume of each claim that is granted, by the claim's name.
                type: object
            type: object
        required:
        - spec
        title: BlobAccess
        type: object
    served: true
    storage: true
    subresources:
      status: {}
