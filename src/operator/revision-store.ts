import { codeMapOf } from '../api/handler.ts';
import type { WorkerSpec } from '../api/spec.ts';
import type { Status } from '../api/status.ts';
import { describeSource } from '../brokers/index.ts';
import type { ConfigMap } from '../kube/resources.ts';
import {
  codeIn,
  codeItems,
  copyOfCode,
  stateKey,
  storedStateIn,
  type Files,
} from '../kube/stored-rollout.ts';
import { hashOf, SPEC_FILE } from '../kube/stored-spec.ts';
import { releaseOf, specOf } from '../rollout/revision.ts';
import type { RolloutState } from '../rollout/state.ts';
import type { Rollout } from '../supervisor/rollout.ts';
import type { Code } from './dependencies.ts';
import type { RolloutView } from './status.ts';

interface Wanted {
  spec: WorkerSpec;
  generation: number;
  /** Undefined for a handler that is in no ConfigMap, or while that is missing. */
  code: Code | undefined;
}

/** Gives a group's rollout its edits, and keeps the revisions and their code in the cluster, for any leader. */
export class RevisionStore {
  /** Copies of the handlers' ConfigMaps, since their owners overwrite them. */
  code: Files = { data: {}, binaryData: {} };
  private readonly rollout: Rollout;
  private followed: Wanted | undefined;
  private stored: { state: RolloutState; text: string; hash: string } | undefined;

  constructor(rollout: Rollout, configMap: ConfigMap | undefined, status: Status | undefined) {
    this.rollout = rollout;
    const state = storedStateIn(configMap, status?.rollout?.stateHash);
    if (!state) return;
    rollout.resume(state, status?.rollout?.counts);
    this.code = codeIn([configMap ?? {}], codesOf(state));
  }

  /** The state as text, and its SHA-256 for the status. */
  get record(): { key: string; text: string; hash: string } | undefined {
    const { state } = this.rollout;
    if (state && state !== this.stored?.state) {
      const text = JSON.stringify(state);
      this.stored = { state, text, hash: hashOf(text) };
    }
    return this.stored && { ...this.stored, key: stateKey(this.stored.hash) };
  }

  /** For the status. Undefined until there has been a spec to follow. */
  get view(): RolloutView | undefined {
    const { plan, status, problem } = this.rollout;
    if (!plan || !status) return undefined;
    return {
      revision: plan.main.revision.name,
      status: { ...status, code: this.followed?.code?.digest, stateHash: this.record?.hash },
      problem,
    };
  }

  /** What the next leader needs. The revisions that the status names stay until it names others. */
  records(
    lastGoodSpec: string | undefined,
    configMap: ConfigMap | undefined,
    status: Status | undefined,
  ): [string, string][] {
    const { record } = this;
    const named = stateKey(status?.rollout?.stateHash ?? '');
    const all = [
      [SPEC_FILE, lastGoodSpec],
      [record?.key, record?.text],
      [named, named === record?.key ? undefined : configMap?.data?.[named]],
    ];
    return all.filter((entry): entry is [string, string] => entry[1] !== undefined);
  }

  /** `running` is the name of the revision that the Deployment has, if any. */
  follow(wanted: Wanted, running: string | undefined): void {
    const { spec, generation, code } = wanted;
    if (spec === this.followed?.spec && code?.digest === this.followed.code?.digest) return;
    this.followed = wanted;
    const { state } = this.rollout;
    const source = describeSource(spec.source);
    // No worker could start on a handler whose ConfigMap is missing, so its release waits.
    const latest = state?.candidate ?? state?.stable;
    const held = codeMapOf(spec.handler) && !code && latest?.source === source ? latest : undefined;
    const release = held
      ? releaseOf(specOf(held, spec), source, held.code)
      : releaseOf(spec, source, code?.digest);
    const copies = code ? [this.code, copyOfCode(code.digest, code.files)] : [this.code];
    this.code = codeIn(copies, [release.code, ...codesOf(state)]);
    this.rollout.follow(
      {
        spec,
        release,
        generation,
        isHeld: held !== undefined,
        canRun: ({ fields, code: own }) =>
          !codeMapOf(fields.handler) || own === release.code || codeItems(this.code, own).length > 0,
      },
      running,
    );
    this.code = codeIn([this.code], codesOf(this.rollout.state));
  }
}

function codesOf(state: RolloutState | undefined): (string | undefined)[] {
  return [state?.stable, state?.candidate, state?.previous].map((revision) => revision?.code);
}
