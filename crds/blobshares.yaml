# Generated from crds/src by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: blobshares.blobweave.io
spec:
  group: blobweave.io
  names:
    categories:
    - blobweave
    kind: BlobShare
    plural: blobshares
    singular: blobshare
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .spec.claim
      name: Claim
      type: string
    - jsonPath: .spec.tag
      name: Tag
      type: string
    - jsonPath: .spec.namespaces
      name: Namespaces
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
        description: Lets other namespaces make read-only claims on a claim, or on one of its tags. Deleting it stops new claims.
        properties:
          spec:
            description: What is shared, and with whom. An edit holds for new claims only.
            properties:
              claim:
                description: The name of a PersistentVolumeClaim of this namespace.
                maxLength: 253
                type: string
                x-kubernetes-validations:
                - message: 'it must be the name of a claim of this namespace: lowercase letters, digits, dashes and dots'
                  rule: self.matches('^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$')
              namespaces:
                description: The namespaces that may make claims on it. `*` stands for all.
                items:
                  maxLength: 63
                  type: string
                maxItems: 256
                minItems: 1
                type: array
                x-kubernetes-list-type: set
                x-kubernetes-validations:
                - message: each must be the name of a namespace, or a lone * for all
                  rule: self.all(name, name.matches('^([*]|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$'))
              tag:
                description: The tag that readers get. Without it, they follow the claim as it changes, and can read its past versions.
                maxLength: 253
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: 'it must be the name of a tag: letters, digits, ''-'', ''_'' and ''.'''
                  rule: self.matches('^[A-Za-z0-9][-A-Za-z0-9_.]*$')
                - message: 'it must be the name of a tag, and not a version or a date: tag that version first'
                  rule: '!self.matches(''^([0-9]+|[0-9]{4}-[0-9]{2}-[0-9]{2})$'')'
            required:
            - claim
            - namespaces
            type: object
          status:
            default:
              observedGeneration: -1
            description: Whether claims can be made on the share.
            nullable: true
            properties:
              conditions:
                description: 'Ready: the claim and the tag exist. Reconciling: not yet. Stalled: the claim cannot be shared.'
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
            type: object
        required:
        - spec
        title: BlobShare
        type: object
    served: true
    storage: true
    subresources:
      status: {}
