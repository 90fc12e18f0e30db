# An application with Outrigger as a native sidecar (Kubernetes 1.29 or later). Set both images, then:
#   kubectl create secret generic orders-db --from-literal=url='postgres://user:password@db-a,db-b/orders'
#   kubectl apply -f config/kubernetes/sidecar.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: orders-outrigger
data:
  outrigger.yaml: |
    datasources:
      default:
        urlFile: /etc/outrigger/secrets/url
        pool:
          max: 10
    # To cap the connections of all pods together:
    # fleet:
    #   redisUrl: redis://redis:6379
    #   maxConnections: 80
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: orders
spec:
  replicas: 3
  selector:
    matchLabels:
      app: orders
  template:
    metadata:
      labels:
        app: orders
    spec:
      # The application's own shutdown comes first, and the sidecar's 25 s at most after it.
      terminationGracePeriodSeconds: 60
      initContainers:
        - name: outrigger
          image: example.com/outrigger:0.2.0
          # This makes it a sidecar: it starts before the application, and stops after it.
          restartPolicy: Always
          env:
            - name: OUTRIGGER_CONFIG
              value: /etc/outrigger/settings/outrigger.yaml
          ports:
            - name: outrigger-ops
              containerPort: 7434
          startupProbe:
            httpGet: { path: /startupz, port: 7434 }
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /livez, port: 7434 }
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            - { name: outrigger-settings, mountPath: /etc/outrigger/settings, readOnly: true }
            - { name: outrigger-secrets, mountPath: /etc/outrigger/secrets, readOnly: true }
      containers:
        # It sends SQL to http://127.0.0.1:7432, and never sees the password.
        - name: orders
          image: example.com/orders:1.0.0
      volumes:
        - name: outrigger-settings
          configMap:
            name: orders-outrigger
        - name: outrigger-secrets
          secret:
            secretName: orders-db
