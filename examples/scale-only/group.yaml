# Needs the chart's rbac.scaleWorkloads=true, and a Secret with the broker's address.
# With managementUrl, Drover also sees the messages that the consumers hold, and how fast they go.
#   kubectl create secret generic broker --from-literal=url=amqp://USER:PASSWORD@HOST:5672 \
#     --from-literal=managementUrl=http://HOST:15672
apiVersion: drover.dev/v1
kind: ConsumerGroup
metadata:
  name: resizer
spec:
  source:
    rabbitmq:
      secretName: broker
      queue: pictures
      declare: { durable: true }
  scaleTargetRef:
    name: resizer
  scaling:
    maxReplicas: 5
    idleTimeout: 10s
