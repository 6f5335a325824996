import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { uniqueName, until } from './basics.ts';
import { freePort } from './ports.ts';
import { run } from './programs.ts';
import { Server } from './server.ts';

/**
 * Kubernetes' API server with no controllers and no kubelet. It validates, admits, authorizes and stores.
 * Nothing makes pods of a Deployment, fills in a status or collects garbage.
 */
export class ApiServer extends Server {
  kubeconfig = join(this.folder, 'kubeconfig');
  version;

  /** `version` is `newest`, `oldest`, or one that conda-forge has. `flags` go to kube-apiserver. */
  static async start({ version = process.env.RIG_KUBERNETES ?? 'newest', flags = [] as string[] } = {}) {
    await run('env', [`RIG_KUBERNETES=${version}`, 'test/rig/install', 'api-server']);
    const server = new ApiServer();
    const ports = [await freePort(), await freePort(), await freePort()];
    server.version = version;
    server.command = ['test/rig/api-server', version, ...ports, ...flags];
    server.client = { close() {} };
    await server.resume();
    await server.createNamespace('default');
    return server;
  }

  answers = () => this.kubectl('get', '--raw', '/readyz');

  kubectl = (...args) => this.#run('kubectl', args);
  helm = (...args) => this.#run('helm', args);

  apply(objects, ...flags) {
    const input = objects.map((object) => JSON.stringify(object)).join('\n');
    return this.#run('kubectl', ['apply', '-f', '-', ...flags], input);
  }

  /** With the service account that a controller would add, without which no pod is admitted. */
  async createNamespace(name, labels = {}) {
    await this.apply([
      { apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels } },
      { apiVersion: 'v1', kind: 'ServiceAccount', metadata: { name: 'default', namespace: name } },
    ]);
  }

  /** Installs or upgrades the release `drover` in the namespace `drover`, and waits until groups can be applied. */
  async installChart(values = {}) {
    const release = ['--install', 'drover', 'charts/drover', '-n', 'drover', '--create-namespace'];
    await this.#run('helm', ['upgrade', ...release, '-f', '-'], JSON.stringify(values));
    await this.kubectl('wait', '--for', 'condition=Established', 'crd/consumergroups.drover.dev');
  }

  /** That of a service account which has only one of the chart's roles, in the namespace `default`. */
  async kubeconfigWith(role) {
    const name = uniqueName(role);
    await this.kubectl('create', 'serviceaccount', name);
    await this.kubectl('create', 'rolebinding', name, `--role=${role}`, `--serviceaccount=default:${name}`);
    await until(() =>
      this.kubectl('auth', 'can-i', 'list', 'cg', `--as=system:serviceaccount:default:${name}`),
    );
    const config = parse(readFileSync(this.kubeconfig, 'utf8'));
    config.users[0].user = { token: (await this.kubectl('create', 'token', name)).trim() };
    const path = join(this.folder, `kubeconfig-${name}`);
    writeFileSync(path, JSON.stringify(config));
    return path;
  }

  /** Nothing of the user's own settings reaches the tool, so it can touch no other cluster. */
  #run(tool, args, input = '') {
    const inherited = Object.keys(process.env).filter((name) => name.startsWith('HELM_'));
    const settings = [
      ...inherited.flatMap((name) => ['-u', name]),
      `RIG_KUBERNETES=${this.version}`,
      `KUBECONFIG=${this.kubeconfig}`,
      ...['KUBECACHEDIR', 'HELM_CACHE_HOME', 'HELM_CONFIG_HOME'].map((name) => `${name}=${this.folder}`),
    ];
    return run('env', [...settings, 'test/rig/with-tools', tool, ...args], input);
  }
}
