# An MCData server with the relay as its sidecar. docs/containers.md says what to change.
apiVersion: v1
kind: ConfigMap
metadata:
  name: mcrelay
data:
  # mcrelay-start fills in the names between at signs.
  mcrelay.toml: |
    log_format = "json"

    [dataplane]
    cores = [@WORKER_CORES@]
    huge_pages = true
    max_sessions = 100_000

    [[interface]]
    name = "access"
    device = "@PCIDEVICE_MCRELAY_EXAMPLE_ACCESS@"
    addresses = ["192.0.2.1/24"]
    gateway = "192.0.2.254"

    [metrics]
    listen = "@POD_IP@:9464"  # in brackets, where pods have IPv6
---
apiVersion: v1
kind: Service
metadata:
  name: mcdata
  labels: {app.kubernetes.io/name: mcdata}
spec:
  clusterIP: None
  # Metrics matter most while the relay is not ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: mcdata}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mcdata
spec:
  # Each relay needs addresses of its own, so a second is a copy of this file.
  replicas: 1
  serviceName: mcdata
  selector:
    matchLabels: {app.kubernetes.io/name: mcdata}
  template:
    metadata:
      labels: {app.kubernetes.io/name: mcdata}
      annotations:
        k8s.v1.cni.cncf.io/networks: mcrelay-access
    spec:
      automountServiceAccountToken: false
      # Longer than the drain.
      terminationGracePeriodSeconds: 330
      securityContext:
        # Every container is in this group, which opens the socket.
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      # Cores are exclusive only if every container has limits and no lower requests.
      containers:
        - name: server
          image: mcdata-server
          env:
            - {name: MCRELAY_SOCKET, value: /run/mcrelay/control.sock}
          resources:
            limits: {cpu: "1", memory: 1Gi}
          securityContext:
            runAsUser: 10002
            runAsGroup: 10002
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: run, mountPath: /run/mcrelay, readOnly: true}

        - name: mcrelayd
          image: mcrelay:0.1.0
          args: [mcrelayd]
          env:
            - {name: WATCHDOG_USEC, value: "30000000"}
          ports:
            - {name: metrics, containerPort: 9464}
          resources:
            limits: {cpu: "1", memory: 1Gi}
          securityContext:
            runAsUser: 10001
            runAsGroup: 10001
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: run, mountPath: /run/mcrelay}
            - {name: state, mountPath: /var/lib/mcrelay}
          startupProbe:
            httpGet: {path: /metrics, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 15
            failureThreshold: 150
          # This one passes without the dataplane, whose fault a restart of mcrelayd would not cure.
          livenessProbe:
            httpGet: {path: /metrics, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 15
          readinessProbe:
            exec: {command: [mcrelayctl, status]}
            periodSeconds: 5
            timeoutSeconds: 5
          # This hook also runs when only this container is restarted, so it must not begin a drain.
          lifecycle:
            preStop:
              exec: {command: [mcrelay-start, linger]}

        - name: dataplane
          image: mcrelay:0.1.0
          args: [dataplane]
          env:
            # One less than its cores. The other runs the control thread and the message relay.
            - {name: MCRELAY_WORKERS, value: "1"}
            # In place of a liveness probe: it aborts if a worker is stuck for this long.
            - {name: WATCHDOG_USEC, value: "10000000"}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          resources:
            limits: {cpu: "2", memory: 2Gi, hugepages-2Mi: 512Mi, mcrelay.example/access: "1"}
          securityContext:
            # Root, since /dev/vfio is root's.
            runAsUser: 0
            runAsGroup: 10001
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [NET_ADMIN, NET_RAW, IPC_LOCK, NET_BIND_SERVICE]}
          volumeMounts:
            - {name: config, mountPath: /etc/mcrelay, readOnly: true}
            - {name: run, mountPath: /run/mcrelay}
            - {name: state, mountPath: /var/lib/mcrelay}
            - {name: huge-pages, mountPath: /dev/hugepages}
          lifecycle:
            preStop:
              exec: {command: [mcrelayctl, drain, --wait, --timeout, 5m]}
      volumes:
        - {name: config, configMap: {name: mcrelay}}
        # It outlives a container, and with it the sessions' usage.
        - {name: run, emptyDir: {medium: Memory}}
        - {name: huge-pages, emptyDir: {medium: HugePages}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
