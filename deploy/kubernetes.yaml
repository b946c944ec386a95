# Needs the Dask Kubernetes operator, and the image of deploy/Dockerfile where the nodes can pull it.
# Every pod meets the "restricted" Pod Security level.
#   kubectl apply -f deploy/kubernetes.yaml
#   kubectl port-forward job/qstream-stream 5006
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: qstream
spec:
  scheduler:
    spec:
      securityContext: &pod {runAsNonRoot: true, runAsUser: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: scheduler
          image: qstream
          imagePullPolicy: IfNotPresent
          securityContext: &container {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: qstream
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      securityContext: *pod
      containers:
        - name: worker
          image: qstream
          imagePullPolicy: IfNotPresent
          securityContext: *container
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1"]
          resources:
            requests: {cpu: "1", memory: 1Gi}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: qstream-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
---
# This is a Job, since a Deployment would restart a finished or a refused run for ever. It needs Kubernetes 1.31.
apiVersion: batch/v1
kind: Job
metadata:
  name: qstream-stream
spec:
  backoffLimit: 20 # for exit code 1 and for kills, after which the run resumes
  podReplacementPolicy: Failed # a run folder takes one process at a time, so the old pod drains first
  podFailurePolicy:
    rules:
      - action: Ignore # evicted: resume, without counting it
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      - action: Ignore # stopped by SIGTERM: resume, without counting it
        onExitCodes: {containerName: stream, operator: In, values: [130]}
      - action: FailJob # a bad call, or done with rejected events: another attempt would end the same way
        onExitCodes: {containerName: stream, operator: In, values: [2, 3]}
  template:
    metadata:
      labels: {app: qstream-stream}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      restartPolicy: Never
      terminationGracePeriodSeconds: 120
      initContainers:
        - name: await-scheduler # to the stream, a scheduler that is not there yet is a bad call
          image: qstream
          imagePullPolicy: IfNotPresent
          securityContext: &container {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          args:
            - sh
            - -c
            - until python -c "import socket; socket.create_connection(('qstream-scheduler', 8786), 5)"; do sleep 2; done
      containers:
        - name: stream
          image: qstream
          imagePullPolicy: IfNotPresent
          securityContext: *container
          args:
            - qstream
            - run
            - sim # or kafka://HOST:PORT/TOPIC
            - --selection=paper
            - --rate=100
            - --scheduler=tcp://qstream-scheduler:8786
            - --worker-timeout=600
            - --out=/data/run
            - --log-format=json
            - --dashboard-port=5006
          # The dashboard stays on loopback, so the probe runs inside the container.
          readinessProbe:
            exec:
              command: [python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:5006/health')"]
            timeoutSeconds: 5
          volumeMounts:
            - {name: runs, mountPath: /data}
      volumes:
        - name: runs
          persistentVolumeClaim: {claimName: qstream-runs}
---
# Whoever reaches a Dask scheduler or worker can run code on it, so only these pods may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: qstream-dask
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: qstream}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: qstream}
        - podSelector:
            matchLabels: {app: qstream-stream}
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
