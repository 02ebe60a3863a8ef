# One training stage on four pods that join as one process group. See docs/clusters.md.
# Replace the image and the run folder. For UPL's relevance model, replace `train` too.
apiVersion: batch/v1
kind: Job
metadata:
  name: upl-train
spec:
  completionMode: Indexed # A pod's index is its rank.
  completions: 4
  parallelism: 4 # All must run at once.
  backoffLimit: 12 # A lost pod fails all four, and their successors resume. This allows three.
  podFailurePolicy:
    rules:
      - action: FailJob # Trying again fixes neither a mistake nor divergence.
        onExitCodes: {containerName: worker, operator: In, values: [2, 3]}
  template:
    metadata:
      labels: {app: upl-train}
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 120 # Time for a last checkpoint.
      containers:
        - name: worker
          image: registry.example.com/upl:latest
          command: [upl, train, "s3://bucket/runs/today", --set, train.threads=4]
          env:
            - {name: HOROVOD_SIZE, value: "4"}
            - {name: HOROVOD_START_TIMEOUT, value: "900"} # Nodes may have to start, and pull.
          resources:
            requests: {cpu: "4", memory: 8Gi}
          volumeMounts:
            - {name: shared-memory, mountPath: /dev/shm}
      volumes: # NCCL needs more than the 64 MB that a container has by default.
        - name: shared-memory
          emptyDir: {medium: Memory, sizeLimit: 1Gi}
---
# Gloo checks no credentials, so only the job's pods may call its pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: upl-train
spec:
  podSelector:
    matchLabels: {app: upl-train}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: upl-train}
