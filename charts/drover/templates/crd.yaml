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
        - name: Pinned
          type: integer
          jsonPath: .spec.replicas
        - name: Delayed
          type: integer
          jsonPath: .status.delayed
          priority: 1
        - name: Blocked
          type: integer
          jsonPath: .status.blocked
          priority: 1
        - name: Oldest
          type: string
          jsonPath: .status.oldestWaiting
          priority: 1
        - name: Revision
          type: string
          jsonPath: .status.revision
          priority: 1
        - name: Rollout
          type: string
          jsonPath: .status.rollout.phase
          priority: 1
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
                      description: A RabbitMQ queue, or several.
                      type: object
                      properties:
                        secretName:
                          description: "A Secret in the group's namespace with the broker's address and login: the key url, or host and
                            port. It can be left out if connection has them."
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                        queue:
                          description: The queue to consume. Set this or queues.
                          type: string
                          minLength: 1
                          maxLength: 230
                          x-kubernetes-validations:
                            - rule: size(bytes(self)) <= 230
                              message: must be at most 230 bytes
                        queues:
                          description: Several queues to consume. The first that has messages gets nine starts in ten, and the later
                            ones share the tenth.
                          minItems: 1
                          maxItems: 10
                          type: array
                          items:
                            type: string
                            minLength: 1
                            maxLength: 230
                            x-kubernetes-validations:
                              - rule: size(bytes(self)) <= 230
                                message: must be at most 230 bytes
                          x-kubernetes-validations:
                            - rule: self.all(a, self.exists_one(b, a == b))
                              message: must name each queue once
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
                            maxPriority:
                              description: Make a classic priority queue, with priorities from 0 to this. Each level has a cost, so keep it
                                low.
                              type: integer
                              minimum: 1
                              maximum: 255
                          x-kubernetes-validations:
                            - rule: "!(has(self.type) && self.type == 'quorum' && has(self.durable) && !self.durable)"
                              message: "a quorum queue is always durable: remove durable, or choose type classic"
                              fieldPath: .durable
                            - rule: "!(has(self.type) && self.type == 'quorum' && has(self.maxPriority))"
                              message: "is only for a classic queue: remove it. Since RabbitMQ 4, a quorum queue has priorities without it"
                              fieldPath: .maxPriority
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
                              queue:
                                description: Which of queues gets the messages. Only with queues.
                                type: string
                                maxLength: 230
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
                      x-kubernetes-validations:
                        - rule: has(self.queue) != has(self.queues)
                          message: "set exactly one of: queue, queues"
                        - rule: "!has(self.bindings) || self.bindings.all(b, has(self.queues) ? has(b.queue) && b.queue in self.queues :
                            !has(b.queue))"
                          message: must each name one of queues in their own field queue. Without queues, leave that field out
                          fieldPath: .bindings
                    kafka:
                      description: Kafka topics.
                      type: object
                      properties:
                        secretName:
                          description: "A Secret in the group's namespace with the broker's address and login: the key url, or host and
                            port. It can be left out if connection has them."
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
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
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 2999.5 && ms.sum() <=
                                86400000.0)"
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
                        - topics
                        - group
                    nats:
                      description: A NATS JetStream stream.
                      type: object
                      properties:
                        secretName:
                          description: "A Secret in the group's namespace with the broker's address and login: the key url, or host and
                            port. It can be left out if connection has them."
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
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
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 999.5 && ms.sum() <=
                                86400000.0)"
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
                        - stream
                        - consumer
                    redis:
                      description: A stream or a list in Redis or Valkey, or several.
                      type: object
                      properties:
                        secretName:
                          description: "A Secret in the group's namespace with the broker's address and login: the key url, or host and
                            port. It can be left out if connection has them."
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                        stream:
                          description: The key of the stream to consume. Set this, list or queues.
                          type: string
                          minLength: 1
                          maxLength: 255
                        group:
                          description: The stream's consumer group. If it is missing, it is created at the start of the stream.
                          type: string
                          minLength: 1
                          maxLength: 255
                        field:
                          description: The field of a stream's entry that holds the body. The others are headers. body if left out.
                          type: string
                          minLength: 1
                          maxLength: 255
                        trim:
                          description: Remove the entries that every consumer group of the stream has finished. false if left out.
                          type: boolean
                        list:
                          description: The key of the list to consume. Set this, stream or queues.
                          type: string
                          minLength: 1
                          maxLength: 255
                        queues:
                          description: The keys of several streams, if group is set, or else of several lists. The first that has
                            messages gets nine starts in ten, and the later ones share the tenth.
                          minItems: 1
                          maxItems: 10
                          type: array
                          items:
                            type: string
                            minLength: 1
                            maxLength: 255
                          x-kubernetes-validations:
                            - rule: self.all(a, self.exists_one(b, a == b))
                              message: must name each queue once
                        pushedWith:
                          description: How producers fill the list. Drover takes from the other end. LPUSH if left out.
                          type: string
                          enum:
                            - LPUSH
                            - RPUSH
                        library:
                          description: "With scaleTargetRef: the job library that keeps the list, so that its other keys are counted
                            too."
                          type: string
                          enum:
                            - celery
                            - rq
                            - sidekiq
                            - bullmq
                        lease:
                          description: How long a message stays with a worker that has died. 30s if left out.
                          type: string
                          maxLength: 24
                          x-kubernetes-validations:
                            - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                              message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                            - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 999.5 && ms.sum() <=
                                86400000.0)"
                              message: must be between 1s and 1d
                        declare:
                          description: Create the stream if it is missing. A list needs no creating.
                          type: object
                      x-kubernetes-validations:
                        - rule: "[has(self.stream), has(self.list), has(self.queues)].exists_one(given, given)"
                          message: "set exactly one of: stream, list, queues"
                        - rule: "!has(self.stream) || has(self.group)"
                          message: is required with a stream. Name its consumer group
                          fieldPath: .group
                        - rule: "!has(self.list) || !(has(self.group) || has(self.field) || has(self.trim))"
                          message: a list has no group, field or trim. Remove them, or use a stream
                        - rule: has(self.group) || !(has(self.field) || has(self.trim))
                          message: is required with field or trim, which are for streams. Without it, queues are lists
                          fieldPath: .group
                        - rule: "!has(self.group) || !has(self.pushedWith)"
                          message: is only for a list. Remove it
                          fieldPath: .pushedWith
                        - rule: "!has(self.group) || !has(self.library)"
                          message: is only for a list. Remove it
                          fieldPath: .library
                        - rule: "!has(self.field) || !self.field.startsWith('drover-')"
                          message: must not start with drover-, as Drover's own fields do
                          fieldPath: .field
                    sqs:
                      description: An Amazon SQS queue, or several.
                      type: object
                      properties:
                        secretName:
                          description: A Secret with accessKeyId and secretAccessKey. The pod's own AWS identity if left out.
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                        queue:
                          description: The queue to consume. A name that ends in .fifo is a FIFO queue. Set this or queues.
                          type: string
                          maxLength: 80
                          x-kubernetes-validations:
                            - rule: self.matches('^[-_a-zA-Z0-9]+([.]fifo)?$')
                              message: "must be a queue's name and not its URL: letters, digits, '_' and '-', and .fifo at the end of a FIFO
                                queue"
                        queues:
                          description: Several queues to consume. The first that has messages gets nine starts in ten, and the later
                            ones share the tenth.
                          minItems: 1
                          maxItems: 10
                          type: array
                          items:
                            type: string
                            maxLength: 80
                            x-kubernetes-validations:
                              - rule: self.matches('^[-_a-zA-Z0-9]+([.]fifo)?$')
                                message: "must be a queue's name and not its URL: letters, digits, '_' and '-', and .fifo at the end of a FIFO
                                  queue"
                          x-kubernetes-validations:
                            - rule: self.all(a, self.exists_one(b, a == b))
                              message: must name each queue once
                        region:
                          type: string
                          maxLength: 32
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z]{2,4}(-[a-z]+){1,2}-[0-9]{1,2}$')
                              message: must be a region such as eu-west-1
                          description: The queue's AWS region.
                        account:
                          description: The AWS account that owns the queue. The login's own if left out.
                          type: string
                          maxLength: 12
                          x-kubernetes-validations:
                            - rule: self.matches('^[0-9]{12}$')
                              message: must be an AWS account's 12 digits, in quotes
                        visibilityTimeout:
                          description: How long a message stays with a worker that has died. A live worker renews it. 30s if left out.
                          type: string
                          maxLength: 24
                          x-kubernetes-validations:
                            - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                              message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                            - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 1999.5 && ms.sum() <=
                                86400000.0)"
                              message: must be between 2s and 1d
                        unwrapSns:
                          description: Give the handler the message and attributes inside an SNS notification, not the envelope.
                          type: boolean
                        declare:
                          description: Create the queue if it is missing. An existing queue is never changed.
                          type: object
                      required:
                        - region
                      x-kubernetes-validations:
                        - rule: has(self.queue) != has(self.queues)
                          message: "set exactly one of: queue, queues"
                        - rule: "!(has(self.account) && has(self.declare))"
                          message: cannot go with account, since a queue is always created in the login's own account
                          fieldPath: .declare
                        - rule: "!has(self.visibilityTimeout) || (self.visibilityTimeout.contains('d') ? 86400 :
                            duration(self.visibilityTimeout).getSeconds()) <= 900"
                          message: must be at most 15m. It need not cover the handler, since a live worker renews it
                          fieldPath: .visibilityTimeout
                    postgres:
                      description: A table in PostgreSQL.
                      type: object
                      properties:
                        secretName:
                          description: "A Secret in the group's namespace with the broker's address and login: the key url, or host and
                            port. It can be left out if connection has them."
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                        table:
                          type: string
                          maxLength: 127
                          pattern: ^[^.]{1,63}(\.[^.]{1,63})?$
                          description: The table whose rows are the messages, as TABLE or SCHEMA.TABLE, with no quotes.
                        declare:
                          description: Create the table if it is missing. An existing table is never changed.
                          type: object
                          properties:
                            bodyType:
                              description: The type of the column for the body. It is bytea if left out, which takes any bytes.
                              type: string
                              enum:
                                - bytea
                                - text
                                - jsonb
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
                              description: The column with the time of publishing. It is enqueued_at if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            deduplicationKey:
                              description: The column with the de-duplication key, and a unique index. It is deduplication_key if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            priority:
                              description: The column with the priority, from 0 to 255, and an index. It is priority if left out.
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
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= -0.5 && ms.sum() <=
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
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 999.5 && ms.sum() <=
                                86400000.0)"
                              message: must be between 1s and 1d
                        notify:
                          description: Also wake workers by a NOTIFY on the channel that has the table's name. A table that declare
                            creates then gets a trigger that sends it.
                          type: boolean
                      required:
                        - table
                    mysql:
                      description: A table in MySQL or MariaDB.
                      type: object
                      properties:
                        secretName:
                          description: "A Secret in the group's namespace with the broker's address and login: the key url, or host and
                            port. It can be left out if connection has them."
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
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
                              description: The column with the time of publishing. It is enqueued_at if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            deduplicationKey:
                              description: The column with the de-duplication key, and a unique index. It is deduplication_key if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            priority:
                              description: The column with the priority, from 0 to 255, and an index. It is priority if left out.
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
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= -0.5 && ms.sum() <=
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
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 999.5 && ms.sum() <=
                                86400000.0)"
                              message: must be between 1s and 1d
                      required:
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
                              description: The column with the time of publishing. It is enqueued_at if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            deduplicationKey:
                              description: The column with the de-duplication key, and a unique index. It is deduplication_key if left out.
                              type: string
                              minLength: 1
                              maxLength: 64
                            priority:
                              description: The column with the priority, from 0 to 255, and an index. It is priority if left out.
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
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= -0.5 && ms.sum() <=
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
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 999.5 && ms.sum() <=
                                86400000.0)"
                              message: must be between 1s and 1d
                      required:
                        - path
                        - table
                  x-kubernetes-validations:
                    - rule: "[has(self.rabbitmq), has(self.kafka), has(self.nats), has(self.redis), has(self.sqs),
                        has(self.postgres), has(self.mysql), has(self.sqlite)].exists_one(given, given)"
                      message: "set exactly one of: rabbitmq, kafka, nats, redis, sqs, postgres, mysql, sqlite"
                  description: Where the messages come from.
                connection:
                  description: Keys that the source's Secret lacks or names otherwise. Each wins over the Secret's own.
                  maxItems: 24
                  type: array
                  items:
                    type: object
                    properties:
                      key:
                        type: string
                        maxLength: 63
                        pattern: ^[a-zA-Z0-9]([-._a-zA-Z0-9]*[a-zA-Z0-9])?$
                        description: The key that Drover reads, such as url, password or ca.crt.
                      value:
                        description: The value itself, if it is no secret. An empty one hides the Secret's own.
                        type: string
                        maxLength: 8192
                      secretKeyRef:
                        description: Where the value is kept.
                        type: object
                        properties:
                          name:
                            type: string
                            maxLength: 253
                            x-kubernetes-validations:
                              - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                                message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                            description: A Secret in the group's namespace.
                          key:
                            type: string
                            maxLength: 253
                            pattern: ^[-._a-zA-Z0-9]+$
                            description: Its key that holds the value.
                        required:
                          - name
                          - key
                    required:
                      - key
                    x-kubernetes-validations:
                      - rule: has(self.value) != has(self.secretKeyRef)
                        message: "set exactly one of: value, secretKeyRef"
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - key
                handler:
                  description: What does the work. A change rolls the pods. Set this or scaleTargetRef.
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
                              description: The key that holds the module, such as handler.ts or handler.py.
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
                    python:
                      description: A Python function, or the tasks of a Celery app.
                      type: object
                      properties:
                        function:
                          description: MODULE:NAME or FILE.py:NAME, from the working folder. The name is handle if left out.
                          type: string
                          maxLength: 1024
                          x-kubernetes-validations:
                            - rule: self.matches('^[^ :]+(:[^ :/]+)?$')
                              message: must be a module and a name in it, such as shop.jobs:handle
                        inline:
                          description: The source text of a module that has a function named handle.
                          type: string
                          minLength: 1
                          maxLength: 131072
                        configMap:
                          description: Such a module, kept in a ConfigMap.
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
                              description: The key that holds the module, such as handler.ts or handler.py.
                          required:
                            - name
                            - key
                        celery:
                          description: A Celery app, as for celery --app. Drover runs its tasks in place of celery worker.
                          type: string
                          maxLength: 1024
                          x-kubernetes-validations:
                            - rule: self.matches('^[^ :]+(:[^ :/]+)?$')
                              message: must be a module and a name in it, such as shop.celery:app
                        processes:
                          description: How many Python processes run in each worker. They share concurrency. If left out, 1, or for
                            Celery as many as concurrency.
                          type: integer
                          minimum: 1
                          maximum: 256
                      x-kubernetes-validations:
                        - rule: "[has(self.__function__), has(self.inline), has(self.configMap), has(self.celery)].exists_one(given,
                            given)"
                          message: "set exactly one of: function, inline, configMap, celery"
                    process:
                      description: A program in any language that is started once, and speaks Drover's handler protocol.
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
                        processes:
                          default: 1
                          description: How many copies run in each worker. They share concurrency.
                          type: integer
                          minimum: 1
                          maximum: 256
                      required:
                        - command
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
                    - rule: "[has(self.module), has(self.python), has(self.process), has(self.http),
                        has(self.exec)].exists_one(given, given)"
                      message: "set exactly one of: module, python, process, http, exec"
                scaleTargetRef:
                  description: "In place of handler: only scale this workload, which takes the messages itself."
                  type: object
                  properties:
                    kind:
                      default: Deployment
                      description: What kind of workload it is.
                      type: string
                      enum:
                        - Deployment
                        - StatefulSet
                    name:
                      type: string
                      maxLength: 253
                      x-kubernetes-validations:
                        - rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                          message: "must be the name of an object in the group's namespace: lower-case letters, digits, '-' and '.'"
                      description: Its name. It must have the label drover.dev/scaled-by, with the group's name.
                  required:
                    - name
                image:
                  description: An image in which the handler runs. It needs nothing of Drover's. A change rolls the pods.
                  type: string
                  maxLength: 512
                  x-kubernetes-validations:
                    - rule: self.matches('^[^ \t\n]+$')
                      message: must name an image, such as registry.example/shop:1.4
                config:
                  description: Free-form settings for the handler. Changes without a restart, unless the group has a canary. Not
                    for secrets.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                concurrency:
                  default: 10
                  description: Messages at once in one worker, or with batch, batches. Changes without a restart.
                  type: integer
                  minimum: 1
                  maximum: 10000
                batch:
                  description: Gives the handler a list of messages at a time. Adding or removing it rolls the pods, and
                    changing it does not.
                  type: object
                  properties:
                    size:
                      default: 100
                      description: The most messages in one batch.
                      type: integer
                      minimum: 1
                      maximum: 10000
                    wait:
                      default: 200ms
                      description: How long a message waits for its batch to fill.
                      type: string
                      maxLength: 24
                      x-kubernetes-validations:
                        - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                          message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                        - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                            [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                            double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                            864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= -0.5 && ms.sum() <= 86400000.0)"
                          message: must be between 0s and 1d
                rateLimit:
                  description: Limits how fast messages start, over all workers. Changes without a restart.
                  type: object
                  properties:
                    rate:
                      description: How many messages may start in each per, over all workers. If left out, it is learnt from the
                        handler's 429s.
                      type: number
                      maximum: 1000000
                      x-kubernetes-validations:
                        - rule: self >= 0.001
                          message: must be at least 0.001. To stop all work, set paused
                    per:
                      default: 1s
                      description: The time that rate is for.
                      type: string
                      maxLength: 24
                      x-kubernetes-validations:
                        - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                          message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                        - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                            [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                            double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                            864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 0.5 && ms.sum() <= 86400000.0)"
                          message: must be between 1ms and 1d
                    burst:
                      description: How many may start at once after a quiet time. If left out, 1, so starts are evenly spaced.
                      type: integer
                      minimum: 1
                      maximum: 1000000
                  x-kubernetes-validations:
                    - rule: "!has(self.burst) || has(self.rate)"
                      message: "needs rate: set that too, or leave burst out to have the rate learnt"
                      fieldPath: .burst
                tenants:
                  description: Has tenants take turns, so that one cannot hold up the rest. Changes without a restart.
                  type: object
                  properties:
                    header:
                      description: The header that names the tenant.
                      type: string
                      minLength: 1
                      maxLength: 255
                    key:
                      description: The message's key names the tenant.
                      type: boolean
                      x-kubernetes-validations:
                        - rule: self
                          message: "must be true: or leave it out, and set header or json"
                    json:
                      description: The field of a JSON body that names the tenant, as a JSON Pointer.
                      type: string
                      maxLength: 255
                      x-kubernetes-validations:
                        - rule: self.matches('^(/([^~/]|~[01])*)+$')
                          message: must be a JSON Pointer, such as /customer/id
                    concurrency:
                      description: The most messages of one tenant that run at once, over all workers.
                      type: integer
                      minimum: 1
                      maximum: 1000000
                    rateLimit:
                      description: Limits how fast one tenant's messages start, over all workers.
                      type: object
                      properties:
                        rate:
                          description: How many messages may start in each per, over all workers. If left out, it is learnt from the
                            handler's 429s.
                          type: number
                          maximum: 1000000
                          x-kubernetes-validations:
                            - rule: self >= 0.001
                              message: must be at least 0.001. To stop all work, set paused
                        per:
                          default: 1s
                          description: The time that rate is for.
                          type: string
                          maxLength: 24
                          x-kubernetes-validations:
                            - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                              message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                            - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 0.5 && ms.sum() <=
                                86400000.0)"
                              message: must be between 1ms and 1d
                        burst:
                          description: How many may start at once after a quiet time. If left out, 1, so starts are evenly spaced.
                          type: integer
                          minimum: 1
                          maximum: 1000000
                      x-kubernetes-validations:
                        - rule: "!has(self.burst) || has(self.rate)"
                          message: "needs rate: set that too, or leave burst out to have the rate learnt"
                          fieldPath: .burst
                  x-kubernetes-validations:
                    - rule: "[has(self.header), has(self.key), has(self.json)].exists_one(given, given)"
                      message: "set exactly one of: header, key, json"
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
                        864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 0.5 && ms.sum() <= 604800000.0)"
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
                        864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 0.5 && ms.sum() <= 31536000000.0)"
                      message: must be between 1ms and 365d
                retry:
                  description: How failed messages are tried again.
                  default:
                    outage: 15m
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
                            864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 0.5 && ms.sum() <=
                            2592000000.0)"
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
                            864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 0.5 && ms.sum() <=
                            2592000000.0)"
                          message: must be between 1ms and 30d
                    outage:
                      description: How long a message may wait out an outage before its last attempt. It is 15m where the spec has
                        no retry at all.
                      type: string
                      maxLength: 24
                      x-kubernetes-validations:
                        - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                          message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                        - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                            [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                            double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                            864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= -0.5 && ms.sum() <=
                            2592000000.0)"
                          message: must be between 0s and 30d
                deadLetter:
                  description: Where messages go when Drover gives up on them.
                  type: object
                  properties:
                    name:
                      description: The queue, topic or stream for dead letters. If left out, the source's name plus .dead, on NATS
                        _dead, and on SQS -dead. On Redis, a stream of Drover's own.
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
                            864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 0.5 && ms.sum() <=
                            31536000000.0)"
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
                            864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= -0.5 && ms.sum() <=
                            31536000000.0)"
                          message: must be between 0s and 365d
                    messagesPerReplica:
                      description: "Scale on depth rather than on work: one worker for this many waiting and running messages."
                      type: integer
                      minimum: 1
                      maximum: 1000000000
                    schedule:
                      description: Windows of time with a higher minimum. Their workers start early, to be ready as they open. Where
                        they overlap, the largest wins.
                      maxItems: 20
                      type: array
                      items:
                        type: object
                        properties:
                          start:
                            type: string
                            maxLength: 128
                            x-kubernetes-validations:
                              - rule: self.lowerAscii().matches('^
                                  *(@(yearly|annually|monthly|weekly|daily|midnight|hourly)|([*?]|([0-5]?[0-9])(-([0-5]?[0-9]))?)(/0?[1-9][0-9]?)?(,([*?]|([0-5]?[0-9])(-([0-5]?[0-9]))?)(/0?[1-9][0-9]?)?)*
                                  +([*?]|([01]?[0-9]|2[0-3])(-([01]?[0-9]|2[0-3]))?)(/0?[1-9][0-9]?)?(,([*?]|([01]?[0-9]|2[0-3])(-([01]?[0-9]|2[0-3]))?)(/0?[1-9][0-9]?)?)*
                                  +([*?]|(0?[1-9]|[12][0-9]|3[01])(-(0?[1-9]|[12][0-9]|3[01]))?)(/0?[1-9][0-9]?)?(,([*?]|(0?[1-9]|[12][0-9]|3[01])(-(0?[1-9]|[12][0-9]|3[01]))?)(/0?[1-9][0-9]?)?)*
                                  +([*?]|(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(-(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))?)(/0?[1-9][0-9]?)?(,([*?]|(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(-(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))?)(/0?[1-9][0-9]?)?)*
                                  +([*?]|(0?[0-7]|sun|mon|tue|wed|thu|fri|sat)(-(0?[0-7]|sun|mon|tue|wed|thu|fri|sat))?)(/0?[1-9][0-9]?)?(,([*?]|(0?[0-7]|sun|mon|tue|wed|thu|fri|sat)(-(0?[0-7]|sun|mon|tue|wed|thu|fri|sat))?)(/0?[1-9][0-9]?)?)*)
                                  *$')
                                message: 'must be a cron expression such as "0 9 * * 1-5" or @daily, with five fields: minute (0-59), hour
                                  (0-23), day (1-31), month (1-12) and weekday (0-6)'
                            description: When the window opens, as a cron expression such as "0 9 * * 1-5".
                          duration:
                            type: string
                            maxLength: 24
                            x-kubernetes-validations:
                              - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                                message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                              - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                  [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                  double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5,
                                  'd': 864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 59999.5 && ms.sum()
                                  <= 31622400000.0)"
                                message: must be between 1m and 366d
                            description: "How long it stays open, by the zone's clocks: 8h from 22:00 is until 6:00, even on a night when
                              they change."
                          timeZone:
                            default: UTC
                            description: The time zone of start, such as Europe/Berlin.
                            type: string
                            maxLength: 64
                            x-kubernetes-validations:
                              - rule: self.matches('^(UTC|GMT|[A-Z][A-Za-z]+(/[A-Z][-+_A-Za-z0-9]*)+)$') &&
                                  timestamp('2000-01-01T00:00:00Z').getHours(self) >= 0
                                message: must be UTC or a name from the tz database, such as Europe/Berlin or America/New_York
                          minReplicas:
                            type: integer
                            minimum: 1
                            maximum: 10000
                            description: The fewest workers while it is open.
                        required:
                          - start
                          - duration
                          - minReplicas
                  x-kubernetes-validations:
                    - rule: "!has(self.minReplicas) || self.minReplicas <= self.maxReplicas"
                      message: must not be above maxReplicas, which is 10 unless you set it
                      fieldPath: .minReplicas
                    - rule: "!has(self.schedule) || self.schedule.all(window, window.minReplicas <= self.maxReplicas)"
                      message: must have no minReplicas above maxReplicas, which is 10 unless you set it
                      fieldPath: .schedule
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
                disruptionBudget:
                  description: Gives the workers a PodDisruptionBudget, which limits how many a node drain evicts at once.
                  type: object
                  properties:
                    maxUnavailable:
                      description: How many workers, or what percentage of them, may be unavailable after an eviction.
                      x-kubernetes-int-or-string: true
                      minimum: 0
                      maximum: 10000
                      pattern: ^(100|[1-9]?[0-9])%$
                    minAvailable:
                      description: How many workers, or what percentage of them, must be ready after an eviction.
                      x-kubernetes-int-or-string: true
                      minimum: 0
                      maximum: 10000
                      pattern: ^(100|[1-9]?[0-9])%$
                  x-kubernetes-validations:
                    - rule: "[has(self.maxUnavailable), has(self.minAvailable)].exists_one(given, given)"
                      message: "set exactly one of: maxUnavailable, minAvailable"
                rollout:
                  description: How a new revision replaces the stable one.
                  type: object
                  properties:
                    canary:
                      description: Try a change of handler, image, template or config on one worker first. A failure there costs no
                        attempt.
                      type: object
                      properties:
                        messages:
                          default: 50
                          description: How many messages a new revision must handle before it is promoted.
                          type: integer
                          minimum: 1
                          maximum: 100000
                        timeout:
                          default: 10m
                          description: How long a canary may take. One that has not started by then is rolled back. One that has had too
                            few messages takes over, on probation.
                          type: string
                          maxLength: 24
                          x-kubernetes-validations:
                            - rule: self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$')
                              message: must be a duration such as 250ms, 10s, 5m, 1h30m or 2d
                            - rule: "!self.matches('^(?:[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d))+$') ||
                                [self.findAll('[0-9]{1,9}(?:[.][0-9]{1,3})?(?:ms|s|m|h|d)').map(part,
                                double(part.find('[0-9.]+')) * {'ms': 1.0, 's': 1e3, 'm': 6e4, 'h': 36e5, 'd':
                                864e5}[part.find('[a-z]+')])].all(ms, ms.sum() >= 999.5 && ms.sum() <=
                                604800000.0)"
                              message: must be between 1s and 7d
              required:
                - source
              x-kubernetes-validations:
                - rule: has(self.handler) || has(self.scaleTargetRef)
                  message: is required. Add it, or add scaleTargetRef to only scale a workload of your own
                  fieldPath: .handler
                - rule: "!(has(self.handler) && has(self.scaleTargetRef))"
                  message: stands in place of handler. Remove one of them
                  fieldPath: .scaleTargetRef
                - rule: "!(has(self.handler) && has(self.source) && has(self.source.redis) && has(self.source.redis.library))"
                  message: is only for a group with scaleTargetRef, since Drover's worker cannot run a library's jobs
                  fieldPath: .source.redis.library
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.sqlite))
                  message: is for drover run only, which has no workload to scale. Use postgres or mysql
                  fieldPath: .source.sqlite
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.image))
                  message: needs Drover's worker, and with scaleTargetRef the workload has its own pods. Remove it
                  fieldPath: .image
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.template))
                  message: needs Drover's worker, and with scaleTargetRef the workload has its own pods. Remove it
                  fieldPath: .template
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.config))
                  message: needs Drover's worker, and with scaleTargetRef the workload has its own pods. Remove it
                  fieldPath: .config
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.disruptionBudget))
                  message: needs Drover's worker, and with scaleTargetRef the workload has its own pods. Remove it
                  fieldPath: .disruptionBudget
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.rollout))
                  message: needs Drover's worker, and with scaleTargetRef the workload has its own pods. Remove it
                  fieldPath: .rollout
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.concurrency)) || self.concurrency == 10
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .concurrency
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.batch))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .batch
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.rateLimit))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .rateLimit
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.tenants))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .tenants
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.maxBytesInFlight))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .maxBytesInFlight
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.timeout)) || self.timeout == "5m"
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides what becomes of a message.
                    Remove it
                  fieldPath: .timeout
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.expireAfter))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides what becomes of a message.
                    Remove it
                  fieldPath: .expireAfter
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.retry)) || (!has(self.retry.attempts) ||
                    self.retry.attempts == 5) && (!has(self.retry.backoff) || self.retry.backoff == "1s") &&
                    (!has(self.retry.maxBackoff) || self.retry.maxBackoff == "5m") && (!has(self.retry.outage)
                    || self.retry.outage == "15m")
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides what becomes of a message.
                    Remove it
                  fieldPath: .retry
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.deadLetter))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides what becomes of a message.
                    Remove it
                  fieldPath: .deadLetter
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.kafka) &&
                    has(self.source.kafka.ordering))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .source.kafka.ordering
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.kafka) &&
                    has(self.source.kafka.sessionTimeout))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .source.kafka.sessionTimeout
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.redis) &&
                    has(self.source.redis.field))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .source.redis.field
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.redis) &&
                    has(self.source.redis.lease))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .source.redis.lease
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.redis) &&
                    has(self.source.redis.pushedWith))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .source.redis.pushedWith
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.redis) &&
                    has(self.source.redis.trim))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides what becomes of a message.
                    Remove it
                  fieldPath: .source.redis.trim
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.sqs) &&
                    has(self.source.sqs.unwrapSns))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .source.sqs.unwrapSns
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.sqs) &&
                    has(self.source.sqs.visibilityTimeout))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .source.sqs.visibilityTimeout
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.postgres) &&
                    has(self.source.postgres.notify))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .source.postgres.notify
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.postgres) &&
                    has(self.source.postgres.lease))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .source.postgres.lease
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.postgres) &&
                    has(self.source.postgres.keepFinished))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides what becomes of a message.
                    Remove it
                  fieldPath: .source.postgres.keepFinished
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.mysql) &&
                    has(self.source.mysql.lease))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides how it takes messages. Remove it
                  fieldPath: .source.mysql.lease
                - rule: has(self.handler) || !(has(self.scaleTargetRef) && has(self.source) && has(self.source.mysql) &&
                    has(self.source.mysql.keepFinished))
                  message: needs Drover's worker, and with scaleTargetRef your consumer decides what becomes of a message.
                    Remove it
                  fieldPath: .source.mysql.keepFinished
                - rule: "!(has(self.handler) && has(self.source.rabbitmq) && has(self.deadLetter) && has(self.deadLetter.name)
                    && ((has(self.source.rabbitmq.queues) ? self.deadLetter.name in
                    self.source.rabbitmq.queues : has(self.source.rabbitmq.queue) && self.deadLetter.name ==
                    self.source.rabbitmq.queue)))"
                  message: must not name the source, or a dead letter would come back for ever
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.kafka) && !(has(self.deadLetter) && has(self.deadLetter.name))
                    && (self.source.kafka.topics.exists(topic, topic == self.source.kafka.topics[0] +
                    '.dead')))"
                  message: must have a name when the first topic's .dead is among the topics, or a dead letter would come back
                    for ever
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.kafka) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (self.deadLetter.name in self.source.kafka.topics))"
                  message: must not name the source, or a dead letter would come back for ever
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.kafka) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (size(self.deadLetter.name) > 249 || !self.deadLetter.name.matches('^[-._a-zA-Z0-9]+$')))"
                  message: "must name a topic: up to 249 letters, digits, '.', '_' and '-'"
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.nats) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (self.deadLetter.name == self.source.nats.stream))"
                  message: must not name the source, or a dead letter would come back for ever
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.nats) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (!self.deadLetter.name.matches('^[-_a-zA-Z0-9:=@~+#%]+$')))"
                  message: "must name a stream: letters, digits, '_' and '-', with no dot"
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.redis) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (has(self.source.redis.queues) ? self.deadLetter.name in self.source.redis.queues :
                    self.deadLetter.name == (has(self.source.redis.list) ? self.source.redis.list :
                    self.source.redis.stream)))"
                  message: must not name the source, or a dead letter would come back for ever
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.sqs) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    ((has(self.source.sqs.queues) ? self.deadLetter.name in self.source.sqs.queues :
                    has(self.source.sqs.queue) && self.deadLetter.name == self.source.sqs.queue)))"
                  message: must not name the source, or a dead letter would come back for ever
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.sqs) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (size(self.deadLetter.name) > 80 ||
                    !self.deadLetter.name.matches('^[-_a-zA-Z0-9]+([.]fifo)?$')))"
                  message: "must name an SQS queue: at most 80 letters, digits, '_' and '-'"
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.sqs) && (self.timeout.contains('d') ? 86400 :
                    duration(self.timeout).getSeconds()) > 39600)"
                  message: must be at most 11h on SQS, which takes any message back after 12 hours
                  fieldPath: .timeout
                - rule: "!(has(self.handler) && has(self.source.sqs) && (has(self.source.sqs.queues) ?
                    self.source.sqs.queues.exists(name, name.endsWith('.fifo')) : has(self.source.sqs.queue)
                    && self.source.sqs.queue.endsWith('.fifo')) && [self.retry.backoff,
                    self.retry.maxBackoff].exists(wait, self.retry.attempts * ((self.timeout.contains('d') ?
                    86400 : duration(self.timeout).getSeconds()) + (wait.contains('d') ? 86400 :
                    duration(wait).getSeconds())) > 39600))"
                  message: "must end within 11h on a FIFO queue, where a message keeps its place for at most 12 hours: lower
                    attempts × (timeout + maxBackoff)"
                  fieldPath: .retry
                - rule: "!(has(self.handler) && has(self.source.postgres) && has(self.deadLetter) && has(self.deadLetter.name)
                    && (true))"
                  message: must have no name with a SQL source, whose dead letters stay in the table
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.mysql) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (true))"
                  message: must have no name with a SQL source, whose dead letters stay in the table
                  fieldPath: .deadLetter
                - rule: "!(has(self.handler) && has(self.source.sqlite) && has(self.deadLetter) && has(self.deadLetter.name) &&
                    (true))"
                  message: must have no name with a SQL source, whose dead letters stay in the table
                  fieldPath: .deadLetter
                - rule: has(self.connection) || !has(self.source.rabbitmq) || has(self.source.rabbitmq.secretName)
                  message: is required. Add it, or give the broker's address under connection
                  fieldPath: .source.rabbitmq.secretName
                - rule: has(self.connection) || !has(self.source.kafka) || has(self.source.kafka.secretName)
                  message: is required. Add it, or give the broker's address under connection
                  fieldPath: .source.kafka.secretName
                - rule: has(self.connection) || !has(self.source.nats) || has(self.source.nats.secretName)
                  message: is required. Add it, or give the broker's address under connection
                  fieldPath: .source.nats.secretName
                - rule: has(self.connection) || !has(self.source.redis) || has(self.source.redis.secretName)
                  message: is required. Add it, or give the broker's address under connection
                  fieldPath: .source.redis.secretName
                - rule: has(self.connection) || !has(self.source.postgres) || has(self.source.postgres.secretName)
                  message: is required. Add it, or give the broker's address under connection
                  fieldPath: .source.postgres.secretName
                - rule: has(self.connection) || !has(self.source.mysql) || has(self.source.mysql.secretName)
                  message: is required. Add it, or give the broker's address under connection
                  fieldPath: .source.mysql.secretName
                - rule: "!(has(self.handler) && has(self.handler.python) && has(self.handler.python.celery)) ||
                    has(self.source.rabbitmq)"
                  message: "must be rabbitmq for python.celery: name the queue that Celery's tasks are routed to"
                  fieldPath: .source
                - rule: "!(has(self.handler) && has(self.handler.python) && has(self.handler.python.celery) && has(self.batch))"
                  message: "is not for python.celery, whose tasks take one message each: use python.function"
                  fieldPath: .batch
                - rule: "!(has(self.tenants) && !has(self.tenants.json) && has(self.source.redis) &&
                    !has(self.source.redis.group))"
                  message: must use json on a Redis list, whose elements have no header or key
                  fieldPath: .tenants
                - rule: "!(has(self.image) && has(self.handler) && has(self.handler.http))"
                  message: "is not for an http handler: add the server's container under template.spec.containers"
                  fieldPath: .image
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
                operatorLease:
                  description: The operator's Lease, as NAMESPACE/NAME. While it is renewed, this status is current.
                  type: string
                observedShard:
                  description: The group's label drover.dev/shard, as the operator that wrote this status saw it.
                  type: string
                conditions:
                  description: Whether the group is well, and if not, why.
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Ready; and Reconciling, Stalled or Degraded, while they are true.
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
                warnings:
                  description: All that is amiss, besides what the Ready condition says.
                  type: array
                  items:
                    type: object
                    properties:
                      reason:
                        type: string
                        description: The cause, as one word.
                      message:
                        type: string
                        description: The cause and the cure.
                    required:
                      - reason
                      - message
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
                  description: Messages ready in the source, or held back by a limit. Absent while it cannot be read. In a
                    table, the count has a cap.
                  type: integer
                waitingCapped:
                  description: Present while the count has stopped at its cap, so that more may wait.
                  type: boolean
                running:
                  description: Messages that the workers hold. Absent while a worker does not answer.
                  type: integer
                delayed:
                  description: Retries and delayed sends that have not come back yet. Absent if unknown.
                  type: integer
                blocked:
                  description: Messages that wait for an earlier one with their key or in their partition. Absent if unknown.
                  type: integer
                longestChain:
                  description: What blocks the most messages.
                  type: object
                  properties:
                    name:
                      type: string
                      description: The key or partition.
                    length:
                      type: integer
                      description: The messages that it holds back.
                  required:
                    - name
                    - length
                oldestWaiting:
                  description: How long the oldest message that is due has waited. Absent if unknown.
                  type: string
                longestRunning:
                  description: How long the oldest attempt has run. Absent if unknown.
                  type: string
                handledPerSecond:
                  description: About how many messages have lately been handled in a second. Absent if unknown.
                  type: number
                failedPerSecond:
                  description: About how many attempts have lately failed in a second. Absent if unknown.
                  type: number
                lastError:
                  description: The commonest recent error of the handler, or else why a delayed message failed.
                  type: string
                deadLetters:
                  description: The number of dead letters. Absent if unknown. In a table, up to 10,000.
                  type: integer
                explanation:
                  description: Why the group has its size.
                  type: string
                handlingTime:
                  description: How long a message has lately taken up a slot. It sizes the next burst from its start.
                  type: string
                startupTime:
                  description: How long workers have lately taken to become ready. A schedule starts them ahead by it.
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
                flow:
                  description: Present in a group with rateLimit or tenants.
                  type: object
                  properties:
                    throttledBy:
                      description: "The limit that is holding messages back: rateLimit, tenants.rateLimit or tenants.concurrency."
                      type: string
                    ratePerSecond:
                      description: The rate of rateLimit. Absent until one has been learnt.
                      type: number
                    busiestTenants:
                      description: Up to five, the busiest first.
                      type: array
                      items:
                        type: object
                        properties:
                          name:
                            type: string
                            description: Empty for the messages that name no tenant.
                          running:
                            type: integer
                            description: Its messages that run.
                          waiting:
                            type: integer
                            description: About how many of its messages workers hold or have moved aside.
                        required:
                          - name
                          - running
                          - waiting
                revision:
                  description: The revision that the group's workers run, but for a canary.
                  type: string
                rollout:
                  description: How the latest revision is doing.
                  type: object
                  properties:
                    phase:
                      type: string
                      description: One of Complete, Canary, Probation, Blocked, RolledBack.
                    latest:
                      type: string
                      description: The revision that the spec describes.
                    stable:
                      type: string
                      description: The revision to fall back on. In a complete rollout, it is the latest.
                    previous:
                      description: The revision that was stable before, which an undo goes back to.
                      type: string
                    message:
                      type: string
                      description: What the rollout waits for, or why it ended as it did.
                    since:
                      type: string
                      format: date-time
                      description: When the phase began.
                    counts:
                      description: Present while the latest revision is on trial, and after it has failed that.
                      type: object
                      properties:
                        handled:
                          type: integer
                          description: Messages that the latest revision has handled.
                        failed:
                          type: integer
                          description: Messages that have failed on it.
                        failedOnlyHere:
                          type: integer
                          description: Of those, the ones that the stable revision then handled.
                        failedOnBoth:
                          type: integer
                          description: Of those, the ones that failed on the stable revision too.
                        needed:
                          type: integer
                          description: How many it must handle to be promoted.
                      required:
                        - handled
                        - failed
                        - failedOnlyHere
                        - failedOnBoth
                        - needed
                    code:
                      description: A digest of the handler's ConfigMap, as it was last read.
                      type: string
                    stateHash:
                      description: The SHA-256 of the revisions, which the group's ConfigMap keeps. For Drover's own use.
                      type: string
                  required:
                    - phase
                    - latest
                    - stable
                    - message
                    - since
                bookmark:
                  description: "With startFrom latest: where the group starts, until its workers have committed that. For
                    Drover's own use."
                  type: string
                earlierSources:
                  description: The sources that the group had before, while messages are left in them. For Drover's own use.
                  type: array
                  items:
                    type: string
                lastGoodSpecHash:
                  description: The SHA-256 of the last good spec, which the group's ConfigMap keeps. For Drover's own use.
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
              message: is for drover run only, since pods share no file. On Kubernetes, use postgres or mysql
{{- end }}
