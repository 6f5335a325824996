// The HorizontalPodAutoscalers of a namespace, and KEDA's ScaledObjects.
import { isKedaPaused } from '../api/keda.ts';
import type { ScaleTarget } from '../api/scale-target.ts';
import { hasStatus, type Kube } from './client.ts';
import { SharedReadings } from './lookup.ts';
import { pathOf, type KubeObject, type Resource } from './resources.ts';

type Scaler = KubeObject & {
  spec?: { scaleTargetRef?: { apiVersion?: string; kind?: string; name?: string } };
};

const HPAS: Resource<Scaler> = { prefix: '/apis/autoscaling/v2', plural: 'horizontalpodautoscalers' };
const SCALED_OBJECTS: Resource<Scaler> = { prefix: '/apis/keda.sh/v1alpha1', plural: 'scaledobjects' };

export interface Autoscaler {
  kind: 'ScaledObject' | 'HorizontalPodAutoscaler';
  name: string;
  /** As `kind/name` in lower case. */
  target: string;
}

/** Lists them on demand, since KEDA's CRD may come and go, and most namespaces have no scale-only group. */
export class Autoscalers {
  private readonly kube: Kube;
  private readonly readings = new SharedReadings<Autoscaler[]>();

  constructor(kube: Kube) {
    this.kube = kube;
  }

  /** The one that scales the target, if any. It throws if that cannot be told. */
  async of(namespace: string, target: ScaleTarget, maxAgeMs: number): Promise<Autoscaler | undefined> {
    const all = await this.readings.get(namespace, maxAgeMs, async () => {
      const [hpas, scaledObjects] = await Promise.all([
        this.list(HPAS, namespace),
        this.list(SCALED_OBJECTS, namespace).catch((error: unknown) => {
          if (hasStatus(error, 404)) return [];
          throw error;
        }),
      ]);
      return activeAutoscalers(hpas, scaledObjects);
    });
    return all.find((one) => one.target === targetKey(target));
  }

  private async list(resource: Resource<Scaler>, namespace: string): Promise<Scaler[]> {
    return (await this.kube.call<{ items: Scaler[] }>(pathOf(resource, { namespace }))).items;
  }
}

/** KEDA would make a deleted HPA again, so one of its own goes by the name of its ScaledObject. */
function activeAutoscalers(hpas: Scaler[], scaledObjects: Scaler[]): Autoscaler[] {
  const hasHpa = ({ metadata }: Scaler): boolean =>
    hpas.some((hpa) => hpa.metadata.ownerReferences?.some(({ uid }) => uid === metadata.uid));
  const described = (kind: Autoscaler['kind'], scalers: Scaler[]): Autoscaler[] =>
    scalers.flatMap(({ metadata: { name }, spec }) => {
      const ref = spec?.scaleTargetRef ?? {};
      const isOfApps = !ref.apiVersion || /^(apps|extensions)\/|^v1$/.test(ref.apiVersion);
      return isOfApps ? { kind, name, target: targetKey(ref) } : [];
    });
  const active = scaledObjects.filter((one) => !isKedaPaused(one.metadata.annotations) || hasHpa(one));
  return [...described('ScaledObject', active), ...described('HorizontalPodAutoscaler', hpas)];
}

function targetKey({ kind, name }: { kind?: string; name?: string }): string {
  return `${kind || 'Deployment'}/${name}`.toLowerCase();
}
