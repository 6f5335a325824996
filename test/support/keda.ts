// An application as KEDA's users write one.
export function kedaApp(triggers, { spec = {}, authentication = {}, env = [], annotations }: any = {}) {
  const metadata = { name: 'mailer', namespace: 'shop' };
  const container = { name: 'worker', image: 'mailer:3', ports: [{ containerPort: 3000 }], env };
  const template = {
    metadata: { labels: { app: 'mailer' } },
    spec: { terminationGracePeriodSeconds: 90, containers: [container] },
  };
  return [
    {
      apiVersion: 'apps/v1',
      kind: 'Deployment',
      metadata,
      spec: { selector: { matchLabels: { app: 'mailer' } }, replicas: 0, template },
    },
    { apiVersion: 'keda.sh/v1alpha1', kind: 'TriggerAuthentication', metadata, spec: authentication },
    {
      apiVersion: 'keda.sh/v1alpha1',
      kind: 'ScaledObject',
      metadata: { ...metadata, annotations },
      spec: {
        scaleTargetRef: { name: 'mailer' },
        triggers: triggers.map(([type, fields]) => ({
          type,
          metadata: fields,
          authenticationRef: { name: 'mailer' },
        })),
        ...spec,
      },
    },
  ];
}

export const fromSecret = (...parameters) => ({
  secretTargetRef: parameters.map((parameter) => ({ parameter, name: 'login', key: parameter })),
});

/** The command that an import says to make the Secret with. */
export const secretCommandIn = (notes) => /Create the Secret:\n([^]*?)\n\n/.exec(notes)![1];
