import type { HandlerSpec } from '../../api/handler.ts';
import { ModuleRunner } from './module/module-runner.ts';
import type { Runner, RunnerHost } from './runner.ts';

export async function startRunner({ module, http, exec }: HandlerSpec, host: RunnerHost): Promise<Runner> {
  if (module) return new ModuleRunner(module, host);
  if (http) return new (await import('./http.ts')).HttpRunner(new URL(http.url), host);
  if (exec) return new (await import('./exec.ts')).ExecRunner(exec.command, host);
  throw new Error("This worker is too old for the group's handler. Rebuild its image.");
}
