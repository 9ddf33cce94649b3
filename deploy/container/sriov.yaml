# What the cluster needs once: a pool of virtual functions, and a network that Multus attaches them to.
# If the SR-IOV device plugin has a configuration already, add the one resource to that instead.
apiVersion: v1
kind: ConfigMap
metadata:
  name: sriovdp-config
  namespace: kube-system
data:
  # needVhostNet is for /dev/net/tun, which comes with it.
  config.json: |
    {
      "resourceList": [
        {
          "resourcePrefix": "mcrelay.example",
          "resourceName": "access",
          "selectors": {"pfNames": ["ens1f0"], "drivers": ["vfio-pci"], "needVhostNet": true}
        }
      ]
    }
---
apiVersion: k8s.cni.cncf.io/v1
kind: NetworkAttachmentDefinition
metadata:
  name: mcrelay-access
  annotations:
    k8s.v1.cni.cncf.io/resourceName: mcrelay.example/access
spec:
  # No IPAM: the relay's addresses are in its own configuration. A VLAN goes here, as "vlan": 100.
  # Trust lets it receive all multicast, for IPv6 neighbour discovery.
  config: '{"cniVersion": "0.3.1", "name": "mcrelay-access", "type": "sriov", "trust": "on"}'
