# A patch for Argo CD's ConfigMap argocd-cm: the health of Blobweave's resources.
apiVersion: v1
kind: ConfigMap
metadata:
  name: argocd-cm
data:
  resource.customizations.health.blobweave.io_BlobCluster: &health |
    local status = obj.status or {}
    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local ready, healthy, stalled = conditions.Ready, conditions.Healthy, conditions.Stalled

    if ready == nil or status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "waiting for the operator" }
    elseif stalled ~= nil and stalled.status == "True" then
      return { status = "Degraded", message = stalled.message }
    elseif ready.reason == "Unreachable" or ready.reason == "NotServing" then
      return { status = "Degraded", message = ready.message }
    elseif ready.status ~= "True" then
      return { status = "Progressing", message = ready.message }
    elseif healthy ~= nil and healthy.status ~= "True" then
      return { status = "Degraded", message = healthy.message }
    end
    return { status = "Healthy", message = ready.message }
  resource.customizations.health.blobweave.io_BlobAccess: *health
  resource.customizations.health.blobweave.io_BlobShare: *health
