# A survey of /data/frames into /data/skies, for Dask's Kubernetes operator. It needs:
#
# - the image of ../docker/Dockerfile where the nodes can pull it, named below;
# - a ReadWriteMany claim called chopnod-data, which holds frames/;
# - fresh credentials:
#     openssl req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=chopnod -keyout tls.key -out tls.crt
#     kubectl create secret tls chopnod-tls --cert tls.crt --key tls.key
#
#   kubectl apply -f survey.yaml
#   kubectl logs chopnod-survey-runner    prints the dashboard's address, which you can open after:
#   kubectl port-forward deployment/chopnod-survey-scheduler 8787
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: chopnod-survey
spec:
  job:
    spec:
      # A second run resumes, but one that ends with failed fields would be repeated for ever.
      restartPolicy: Never
      securityContext: &identity
        runAsNonRoot: true
        fsGroup: 1000
      volumes: &volumes
        - name: data
          persistentVolumeClaim:
            claimName: chopnod-data
        - name: tls
          secret:
            secretName: chopnod-tls
      containers:
        - name: survey
          image: &image chopnod:latest
          args:
            - chopnod
            - survey
            - /data/frames
            - --output=/data/skies
            # The address that the operator supplies begins with tcp://.
            - --scheduler=tls://chopnod-survey-scheduler:8786
            - --worker-timeout=30m
            - --tls-ca-file=/tls/tls.crt
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
          env:
            # The address to print is that of the forwarded port.
            - name: DASK_DISTRIBUTED__DASHBOARD__LINK
              value: http://127.0.0.1:{port}/status
          volumeMounts: &mounts
            - name: data
              mountPath: /data
            - name: tls
              mountPath: /tls
              readOnly: true
  cluster:
    spec:
      scheduler:
        spec:
          securityContext: *identity
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              args:
                - dask
                - scheduler
                - --protocol=tls
                - --port=8786
                - --dashboard-address=127.0.0.1:8787
                - --tls-ca-file=/tls/tls.crt
                - --tls-cert=/tls/tls.crt
                - --tls-key=/tls/tls.key
              ports:
                - name: tcp-comm
                  containerPort: 8786
                  protocol: TCP
              readinessProbe:
                tcpSocket:
                  port: tcp-comm
              volumeMounts: *mounts
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: chopnod-survey
            dask.org/component: scheduler
          ports:
            - name: tcp-comm
              protocol: TCP
              port: 8786
              targetPort: tcp-comm
      worker:
        replicas: 8
        spec:
          securityContext: *identity
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args:
                - dask
                - worker
                - tls://chopnod-survey-scheduler:8786
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=1
                # Keep this equal to the limit below. Dask would divide that by the cores of the whole node.
                - --memory-limit=4GiB
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
                - --tls-ca-file=/tls/tls.crt
                - --tls-cert=/tls/tls.crt
                - --tls-key=/tls/tls.key
              resources:
                requests:
                  cpu: "1"
                limits:
                  memory: 4Gi
              volumeMounts: *mounts
