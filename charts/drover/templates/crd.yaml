{{- if .Values.crds.enabled }}
# Generated from src/api by `npm run generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: consumergroups.drover.dev
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: drover.dev
  scope: Namespaced
  names:
    kind: ConsumerGroup
    plural: consumergroups
    singular: consumergroup
    shortNames:
      - cg
    categories:
      - drover
  versions:
    - name: v1
      served: true
      storage: true
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Status
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Waiting
          type: integer
          jsonPath: .status.waiting
        - name: Running
          type: integer
          jsonPath: .status.running
        - name: Dead
          type: integer
          jsonPath: .status.deadLetters
        - name: Workers
          type: integer
          jsonPath: .status.readyReplicas
        - name: Desired
          type: integer
          jsonPath: .status.desiredReplicas
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
        - name: Explanation
          type: string
          jsonPath: .status.explanation
          priority: 1
      subresources:
        status: {}
        scale:
          specReplicasPath: .spec.replicas
          statusReplicasPath: .status.replicas
          labelSelectorPath: .status.selector
      schema:
        openAPIV3Schema:
          type: object
          properties:
            apiVersion:
              type: string
            kind:
              type: string
            metadata:
              type: object
            spec:
              type: object
              properties:
                source:
                  type: object
                  properties:
                    rabbitmq:
                      description: A RabbitMQ queue.
                      type: object
                      properties:
                        secretName:
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                          description: "A Secret in the group's namespace with the broker's address and login: the key url, or host and
                            port."
                        queue:
                          type: string
                          minLength: 1
                          maxLength: 230
                          x-kubernetes-validations:
                            - rule: size(bytes(self)) <= 230
                              message: must be at most 230 bytes
                          description: The queue to consume.
                        declare:
                          description: Create the queue if it is missing. Without this the group waits for it. An existing queue is
                            never changed.
                          type: object
                          properties:
                            durable:
                              description: Whether the queue outlives a broker restart. True if left out. Match your publisher's choice.
                              type: boolean
                            type:
                              description: The kind of queue. Classic if left out.
                              type: string
                              enum:
                                - classic
                                - quorum
                          x-kubernetes-validations:
                            - rule: "!(has(self.type) && self.type == 'quorum' && has(self.durable) && !self.durable)"
                              message: "a quorum queue is always durable: remove durable, or choose type classic"
                              fieldPath: .durable
                        bindings:
                          description: Bindings to keep in place. One that is taken off this list stays on the broker.
                          maxItems: 64
                          type: array
                          items:
                            type: object
                            properties:
                              exchange:
                                type: string
                                minLength: 1
                                maxLength: 255
                                x-kubernetes-validations:
                                  - rule: size(bytes(self)) <= 255
                                    message: must be at most 255 bytes
                                description: The exchange to take messages from.
                              exchangeType:
                                description: Create a durable exchange of this type if it is missing. Without it, the group waits for one.
                                type: string
                                enum:
                                  - direct
                                  - fanout
                                  - topic
                                  - headers
                              routingKey:
                                description: The key or pattern to bind. Empty if left out.
                                type: string
                                maxLength: 255
                                x-kubernetes-validations:
                                  - rule: size(bytes(self)) <= 255
                                    message: must be at most 255 bytes
                              arguments:
                                description: What a headers exchange matches on, x-match included. At most 2 KiB.
                                type: object
                                additionalProperties:
                                  type: string
                                  maxLength: 255
                            required:
                              - exchange
                      required:
                        - secretName
                        - queue
                    kafka:
                      description: Kafka topics.
                      type: object
                      properties:
                        secretName:
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                          description: "A Secret in the group's namespace with the broker's address and login: the key url, or host and
                            port."
                        topics:
                          minItems: 1
                          maxItems: 64
                          type: array
                          items:
                            type: string
                            maxLength: 244
                            x-kubernetes-validations:
                              - rule: self.matches('^[-._a-zA-Z0-9]+$')
                                message: "must be a topic's name: letters, digits, '.', '_' and '-'"
                          description: The topics to consume.
                        group:
                          type: string
                          minLength: 1
                          maxLength: 200
                          x-kubernetes-validations:
                            - rule: size(bytes(self)) <= 200
                              message: must be at most 200 bytes
                          description: The consumer group, which holds the offsets. No other consumer may use it.
                        startFrom:
                          description: Where a group with no offsets starts. earliest if left out.
                          type: string
                          enum:
                            - earliest
                            - latest
                        ordering:
                          description: Which records run in order and one at a time. key if left out.
                          type: string
                          enum:
                            - key
                            - partition
                            - none
                        sessionTimeout:
                          description: How long partitions stay with a worker that has died. 10s if left out.
                          type: string
                          maxLength: 24
                          x-kubernetes-validations:
                            - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                              message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                            - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                                864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= 2999.5 && ms <= 86400000.0)"
                              message: must be between 3s and 1d
                        declare:
                          description: Create the topics that are missing. An existing topic is never changed.
                          type: object
                          properties:
                            partitions:
                              description: The broker's default if left out.
                              type: integer
                              minimum: 1
                              maximum: 10000
                            replicationFactor:
                              description: The broker's default if left out.
                              type: integer
                              minimum: 1
                              maximum: 100
                      required:
                        - secretName
                        - topics
                        - group
                    nats:
                      description: A NATS JetStream stream.
                      type: object
                      properties:
                        secretName:
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                          description: "A Secret in the group's namespace with the broker's address and login: the key url, or host and
                            port."
                        stream:
                          type: string
                          maxLength: 100
                          x-kubernetes-validations:
                            - rule: self.matches('^[-_a-zA-Z0-9:=@~+#%]+$')
                              message: must be a name of letters, digits, '_' and '-', with no dot
                          description: The stream to consume.
                        consumer:
                          type: string
                          maxLength: 100
                          x-kubernetes-validations:
                            - rule: self.matches('^[-_a-zA-Z0-9:=@~+#%]+$')
                              message: must be a name of letters, digits, '_' and '-', with no dot
                          description: The durable pull consumer. It is created if it is missing, and never changed.
                        subjects:
                          description: What a new consumer takes, and what a declared stream stores. All of the stream if left out.
                          minItems: 1
                          maxItems: 64
                          type: array
                          items:
                            type: string
                            maxLength: 255
                            x-kubernetes-validations:
                              - rule: self.matches('^(?:(?:[-!-)+,/-=?-~]+|[*])[.])*(?:(?:[-!-)+,/-=?-~]+|[*])|>)$')
                                message: must be a subject such as mail.welcome, mail.* or mail.>
                        ackWait:
                          description: "For a new consumer: how long a message stays with a worker that has died. 10s if left out."
                          type: string
                          maxLength: 24
                          x-kubernetes-validations:
                            - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                              message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                            - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                                864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= 999.5 && ms <= 86400000.0)"
                              message: must be between 1s and 1d
                        declare:
                          description: Create the stream if it is missing. An existing stream is never changed.
                          type: object
                          properties:
                            retention:
                              description: limits keeps a message that has been handled, and workqueue deletes it. limits if left out.
                              type: string
                              enum:
                                - limits
                                - workqueue
                            replicas:
                              description: How many servers store it. 1 if left out.
                              type: integer
                              minimum: 1
                              maximum: 5
                      required:
                        - secretName
                        - stream
                        - consumer
                    mysql:
                      description: A table in MySQL or MariaDB.
                      type: object
                      properties:
                        secretName:
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                          description: "A Secret in the group's namespace with the broker's address and login: the key url, or host and
                            port."
                        table:
                          type: string
                          minLength: 1
                          maxLength: 64
                          description: The table whose rows are the messages.
                        declare:
                          description: Create the table if it is missing. An existing table is never changed.
                          type: object
                        filter:
                          description: Take only the rows in which these columns have these values.
                          type: object
                          additionalProperties:
                            x-kubernetes-int-or-string: true
                        columns:
                          description: The names of the columns in a table of your own. Only id and body have to exist.
                          type: object
                          properties:
                            id:
                              description: The column with the primary key. It is id if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            body:
                              description: The column with the body. It is body if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            key:
                              description: The column with the key, whose rows run in order and one at a time. It is message_key if left
                                out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            headers:
                              description: The column with the headers, as a JSON object. It is headers if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            contentType:
                              description: The column with the content type. It is content_type if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            correlationId:
                              description: The column with the correlation id. It is correlation_id if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            replyTo:
                              description: The column with the table to reply to. It is reply_to if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            timestamp:
                              description: The column with the time of publishing, in UTC. It is enqueued_at if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                        keepFinished:
                          description: "How long a finished row stays. If left out: not at all in a table that Drover created, and for
                            ever in any other."
                          type: string
                          maxLength: 24
                          x-kubernetes-validations:
                            - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                              message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                            - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                                864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= -0.5 && ms <=
                                315360000000.0)"
                              message: must be between 0s and 3650d
                        lease:
                          description: How long a row stays with a worker that has died. 30s if left out.
                          type: string
                          maxLength: 24
                          x-kubernetes-validations:
                            - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                              message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                            - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                                864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= 999.5 && ms <= 86400000.0)"
                              message: must be between 1s and 1d
                      required:
                        - secretName
                        - table
                    sqlite:
                      description: A table in a SQLite file. For drover run only.
                      type: object
                      properties:
                        path:
                          type: string
                          minLength: 1
                          maxLength: 4096
                          description: The database file, relative to the manifest.
                        table:
                          type: string
                          minLength: 1
                          maxLength: 64
                          description: The table whose rows are the messages.
                        declare:
                          description: Create the table if it is missing. An existing table is never changed.
                          type: object
                        filter:
                          description: Take only the rows in which these columns have these values.
                          type: object
                          additionalProperties:
                            x-kubernetes-int-or-string: true
                        columns:
                          description: The names of the columns in a table of your own. Only id and body have to exist.
                          type: object
                          properties:
                            id:
                              description: The column with the primary key. It is id if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            body:
                              description: The column with the body. It is body if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            key:
                              description: The column with the key, whose rows run in order and one at a time. It is message_key if left
                                out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            headers:
                              description: The column with the headers, as a JSON object. It is headers if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            contentType:
                              description: The column with the content type. It is content_type if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            correlationId:
                              description: The column with the correlation id. It is correlation_id if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            replyTo:
                              description: The column with the table to reply to. It is reply_to if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            timestamp:
                              description: The column with the time of publishing, in UTC. It is enqueued_at if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                        keepFinished:
                          description: "How long a finished row stays. If left out: not at all in a table that Drover created, and for
                            ever in any other."
                          type: string
                          maxLength: 24
                          x-kubernetes-validations:
                            - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                              message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                            - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                                864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= -0.5 && ms <=
                                315360000000.0)"
                              message: must be between 0s and 3650d
                        lease:
                          description: How long a row stays with a worker that has died. 30s if left out.
                          type: string
                          maxLength: 24
                          x-kubernetes-validations:
                            - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                              message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                            - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                                864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= 999.5 && ms <= 86400000.0)"
                              message: must be between 1s and 1d
                      required:
                        - path
                        - table
                  x-kubernetes-validations:
                    - rule: "[has(self.rabbitmq), has(self.kafka), has(self.nats), has(self.mysql),
                        has(self.sqlite)].exists_one(given, given)"
                      message: "set exactly one of: rabbitmq, kafka, nats, mysql, sqlite"
                  description: Where the messages come from.
                handler:
                  type: object
                  properties:
                    module:
                      description: A JavaScript or TypeScript module whose default export does the work.
                      type: object
                      properties:
                        inline:
                          description: The module's source text.
                          type: string
                          minLength: 1
                          maxLength: 131072
                        configMap:
                          description: A module kept in a ConfigMap.
                          type: object
                          properties:
                            name:
                              type: string
                              maxLength: 253
                              x-kubernetes-validations:
                                - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                                  message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                              description: A ConfigMap in the group's namespace. The module can import its other keys.
                            key:
                              type: string
                              maxLength: 253
                              pattern: ^[-_a-zA-Z0-9][-._a-zA-Z0-9]*$
                              description: The key that holds the module, such as handler.mjs or handler.ts.
                          required:
                            - name
                            - key
                        path:
                          description: A file in the worker's image or on one of its volumes.
                          type: string
                          minLength: 1
                          maxLength: 4096
                      x-kubernetes-validations:
                        - rule: "[has(self.inline), has(self.configMap), has(self.path)].exists_one(given, given)"
                          message: "set exactly one of: inline, configMap, path"
                    http:
                      description: A web server, usually a container that template adds to the pod.
                      type: object
                      properties:
                        url:
                          type: string
                          maxLength: 2048
                          x-kubernetes-validations:
                            - rule: self.matches('^https?://[^/?#@ ]+([/?][^ ]*)?$') && isURL(self)
                              message: must be a URL such as http://127.0.0.1:8080/, with no login in it
                          description: Where to POST each message.
                      required:
                        - url
                    exec:
                      description: A program that is run once for each message, with the body on stdin.
                      type: object
                      properties:
                        command:
                          minItems: 1
                          maxItems: 256
                          type: array
                          items:
                            type: string
                            maxLength: 131000
                          description: The program and its arguments. No shell is involved.
                      required:
                        - command
                  x-kubernetes-validations:
                    - rule: "[has(self.module), has(self.http), has(self.exec)].exists_one(given, given)"
                      message: "set exactly one of: module, http, exec"
                  description: What does the work. A change rolls the pods.
                config:
                  description: Free-form settings for the handler. Changes without a restart. Not for secrets.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                concurrency:
                  default: 10
                  description: Messages at once in one worker. Changes without a restart.
                  type: integer
                  minimum: 1
                  maximum: 10000
                maxBytesInFlight:
                  description: A worker takes fewer messages than concurrency where their bodies would add up to more than this.
                    If left out, 32Mi.
                  type: string
                  maxLength: 8
                  x-kubernetes-validations:
                    - rule: self.matches('^[1-9][0-9]{0,5}(Ki|Mi|Gi)$')
                      message: must be a size such as 512Ki, 32Mi or 1Gi
                timeout:
                  default: 5m
                  description: The time allowed for one attempt.
                  type: string
                  maxLength: 24
                  x-kubernetes-validations:
                    - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                      message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                    - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                        [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                        double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                        864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= 0.5 && ms <= 604800000.0)"
                      message: must be between 1ms and 7d
                expireAfter:
                  description: A message older than this is dead-lettered, not run.
                  type: string
                  maxLength: 24
                  x-kubernetes-validations:
                    - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                      message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                    - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                        [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                        double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                        864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= 0.5 && ms <= 31536000000.0)"
                      message: must be between 1ms and 365d
                retry:
                  description: How failed messages are tried again.
                  default: {}
                  type: object
                  properties:
                    attempts:
                      default: 5
                      description: Attempts at a message, counting the first.
                      type: integer
                      minimum: 1
                      maximum: 1000000
                    backoff:
                      default: 1s
                      description: The wait after the first failure. It doubles after each further one.
                      type: string
                      maxLength: 24
                      x-kubernetes-validations:
                        - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                          message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                        - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                            [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                            double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                            864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= 0.5 && ms <= 2592000000.0)"
                          message: must be between 1ms and 30d
                    maxBackoff:
                      default: 5m
                      description: Where the doubling stops. It never shortens backoff itself.
                      type: string
                      maxLength: 24
                      x-kubernetes-validations:
                        - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                          message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                        - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                            [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                            double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                            864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= 0.5 && ms <= 2592000000.0)"
                          message: must be between 1ms and 30d
                deadLetter:
                  description: Where messages go when Drover gives up on them.
                  type: object
                  properties:
                    name:
                      description: The queue, topic or stream for dead letters. If left out, the source's name plus .dead, or on
                        NATS _dead.
                      type: string
                      minLength: 1
                      maxLength: 255
                      x-kubernetes-validations:
                        - rule: size(bytes(self)) <= 255
                          message: must be at most 255 bytes
                scaling:
                  description: How the number of workers follows the queue.
                  default: {}
                  type: object
                  properties:
                    minReplicas:
                      default: 0
                      description: The fewest workers.
                      type: integer
                      minimum: 0
                      maximum: 10000
                    maxReplicas:
                      default: 10
                      description: The most workers.
                      type: integer
                      minimum: 1
                      maximum: 10000
                    drainTime:
                      default: 10s
                      description: Add workers to clear a backlog in about this time. Longer is cheaper, and shorter is quicker.
                      type: string
                      maxLength: 24
                      x-kubernetes-validations:
                        - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                          message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                        - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                            [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                            double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                            864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= 0.5 && ms <= 31536000000.0)"
                          message: must be between 1ms and 365d
                    idleTimeout:
                      default: 60s
                      description: How long nothing must wait or run before the last worker goes.
                      type: string
                      maxLength: 24
                      x-kubernetes-validations:
                        - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                          message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                        - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                            [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                            double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                            864e5}[part.find('[a-z]+')]).sum()].all(ms, ms >= -0.5 && ms <= 31536000000.0)"
                          message: must be between 0s and 365d
                    messagesPerReplica:
                      description: "Scale on depth rather than on work: one worker for this many waiting and running messages."
                      type: integer
                      minimum: 1
                      maximum: 1000000000
                  x-kubernetes-validations:
                    - rule: "!has(self.minReplicas) || self.minReplicas <= self.maxReplicas"
                      message: must not be above maxReplicas, which is 10 unless you set it
                      fieldPath: .minReplicas
                replicas:
                  description: A fixed number of workers, which turns scaling off. kubectl scale sets it.
                  type: integer
                  minimum: 0
                  maximum: 10000
                paused:
                  default: false
                  description: Take no more messages, and drain to zero workers. Wins over replicas.
                  type: boolean
                template:
                  description: A pod template, merged over Drover's. The worker's container is named worker.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
              required:
                - source
                - handler
              x-kubernetes-validations:
                - rule: "!(has(self.source.rabbitmq) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (self.deadLetter.name == self.source.rabbitmq.queue))"
                  message: must not name the source, or a dead letter would come back for ever
                  fieldPath: .deadLetter
                - rule: "!(has(self.source.kafka) && !(has(self.deadLetter) && has(self.deadLetter.name)) &&
                    (self.source.kafka.topics.exists(topic, topic == self.source.kafka.topics[0] + '.dead')))"
                  message: must have a name when the first topic's .dead is among the topics, or a dead letter would come back
                    for ever
                  fieldPath: .deadLetter
                - rule: "!(has(self.source.kafka) && has(self.deadLetter) && has(self.deadLetter.name) && (self.deadLetter.name
                    in self.source.kafka.topics))"
                  message: must not name the source, or a dead letter would come back for ever
                  fieldPath: .deadLetter
                - rule: "!(has(self.source.kafka) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (size(self.deadLetter.name) > 249 || !self.deadLetter.name.matches('^[-._a-zA-Z0-9]+$')))"
                  message: "must name a topic: up to 249 letters, digits, '.', '_' and '-'"
                  fieldPath: .deadLetter
                - rule: "!(has(self.source.nats) && has(self.deadLetter) && has(self.deadLetter.name) && (self.deadLetter.name
                    == self.source.nats.stream))"
                  message: must not name the source, or a dead letter would come back for ever
                  fieldPath: .deadLetter
                - rule: "!(has(self.source.nats) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (!self.deadLetter.name.matches('^[-_a-zA-Z0-9:=@~+#%]+$')))"
                  message: "must name a stream: letters, digits, '_' and '-', with no dot"
                  fieldPath: .deadLetter
                - rule: "!(has(self.source.mysql) && has(self.deadLetter) && has(self.deadLetter.name) && (true))"
                  message: must have no name with a SQL source, whose dead letters stay in the table
                  fieldPath: .deadLetter
                - rule: "!(has(self.source.sqlite) && has(self.deadLetter) && has(self.deadLetter.name) && (true))"
                  message: must have no name with a SQL source, whose dead letters stay in the table
                  fieldPath: .deadLetter
              description: The queue, the handler and the limits.
            status:
              description: What Drover last saw.
              default: {}
              type: object
              properties:
                observedGeneration:
                  default: -1
                  description: The generation of the spec that this status describes.
                  type: integer
                conditions:
                  description: Whether the group is well, and if not, why.
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Ready; and Reconciling or Stalled, while they are true.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the condition holds.
                      reason:
                        type: string
                        description: The cause, as one word.
                      message:
                        type: string
                        description: The cause and the cure.
                      observedGeneration:
                        type: integer
                        description: The generation of the spec that this describes.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                replicas:
                  description: Workers that exist, not counting those that drain.
                  type: integer
                readyReplicas:
                  description: Workers that are subscribed and able to work.
                  type: integer
                desiredReplicas:
                  description: Workers that Drover has asked for.
                  type: integer
                selector:
                  description: The label selector of the group's pods.
                  type: string
                waiting:
                  description: Messages ready in the source. Absent while it cannot be read. In a table, the count has a cap.
                  type: integer
                waitingCapped:
                  description: Present while the count has stopped at its cap, so that more may wait.
                  type: boolean
                running:
                  description: Messages that the workers hold.
                  type: integer
                deadLetters:
                  description: The number of dead letters. In a table, up to 10,000.
                  type: integer
                explanation:
                  description: Why the group has its size.
                  type: string
                handlingTime:
                  description: How long a message has lately taken up a slot. It sizes the next burst from its start.
                  type: string
                ceiling:
                  description: Present while more workers would not help.
                  type: object
                  properties:
                    replicas:
                      type: integer
                      description: The size that the group is held to.
                    triedReplicas:
                      type: integer
                      description: The larger size that brought too little.
                    perSecond:
                      type: number
                      description: The messages that the larger size handled in a second.
                  required:
                    - replicas
                    - triedReplicas
                    - perSecond
                bookmark:
                  description: "With startFrom latest: where the group starts, until its workers have committed that. For
                    Drover's own use."
                  type: string
                lastFailure:
                  description: The latest worker to crash, hang, get stuck, or be killed, evicted or deleted.
                  type: object
                  properties:
                    worker:
                      type: string
                      description: The worker's name.
                    reason:
                      type: string
                      description: What happened, as one word.
                    message:
                      type: string
                      description: What happened.
                    time:
                      type: string
                      format: date-time
                      description: When it happened.
                  required:
                    - worker
                    - reason
                    - message
                    - time
          required:
            - spec
          description: A queue, a handler, and the workers that Drover runs and scales for them.
          x-kubernetes-validations:
            - rule: size(self.metadata.name) <= 63
              message: metadata.name must be at most 63 characters, as it becomes a label on the pods
            - rule: "!has(self.spec.source.sqlite)"
              fieldPath: .spec.source.sqlite
              message: is for drover run only, since pods share no file. On Kubernetes, use mysql
{{- end }}
