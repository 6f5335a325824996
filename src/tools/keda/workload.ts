// A consumer's pod as the template of a group with an HTTP handler. Pure.
import { WORKER_CONTAINER, WORKER_PORT } from '../../api/names.ts';
import type { Container, Template } from './objects.ts';

const USUAL_PORT = 8080;

type Port = NonNullable<Container['ports']>[number];

interface Workload {
  port: number;
  template: object | undefined;
  /** What the user has to change. */
  changes: string[];
  leftBehind: string[];
}

/** `app` is the container that consumes. */
export function workloadOf(template: Template | undefined, app: Container | undefined): Workload {
  const isFree = ({ containerPort, name }: Port): boolean =>
    containerPort !== WORKER_PORT && !/metric|prom|health|debug/.test(name ?? '');
  const port = app?.ports?.find(isFree)?.containerPort ?? USUAL_PORT;
  const rename = (name: string): string => (name === WORKER_CONTAINER ? 'handler' : name);
  const changes = [
    `${app ? `Container "${rename(app.name)}"` : 'Your container'} must no longer connect to the broker. Remove its consume loop, acknowledgements and retries.`,
    `It must take each message as a POST on port ${port}, and answer 2xx when it is done, 5xx to have it retried, or 400 to give it up.`,
    'That port is a guess. For another, change handler.http.url.',
    'It gets one message at a time. Raise concurrency if it can take more.',
  ];
  if (!template)
    return {
      port,
      template: undefined,
      changes: [...changes, 'Add it under template.spec.containers.'],
      leftBehind: [],
    };

  const { containers, terminationGracePeriodSeconds, ...pod } = template.spec;
  const hasAccount = pod.serviceAccountName !== undefined;
  return {
    port,
    template: {
      metadata: template.metadata,
      spec: {
        // Drover's pods have no token unless they ask for one.
        ...(hasAccount && { automountServiceAccountToken: true }),
        ...pod,
        containers: containers.map((container) => ({ ...container, name: rename(container.name) })),
      },
    },
    changes: [
      ...changes,
      'It runs as user 1000 with no capabilities, unless its securityContext says otherwise.',
      ...(containers.some(({ name }) => name === WORKER_CONTAINER)
        ? [
            `The name "${WORKER_CONTAINER}" is Drover's, so that container is now "${rename(WORKER_CONTAINER)}".`,
          ]
        : []),
    ],
    leftBehind:
      terminationGracePeriodSeconds === undefined
        ? []
        : ['terminationGracePeriodSeconds: Drover sets it from timeout, which is 5m for each message.'],
  };
}
