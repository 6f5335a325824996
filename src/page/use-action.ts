import { useState } from 'preact/hooks';
import { requestErrorOf, type RequestError } from './request.ts';

export interface Acting<T> {
  isBusy?: boolean;
  result?: T;
  error?: RequestError;
  /** Gives undefined if the work fails. */
  run: (work: () => Promise<T>) => Promise<T | undefined>;
  reset: () => void;
}

/** The progress and the outcome of something that the user asked for. */
export function useAction<T>(): Acting<T> {
  const [state, setState] = useState<Omit<Acting<T>, 'run' | 'reset'>>({});
  async function run(work: () => Promise<T>): Promise<T | undefined> {
    setState({ isBusy: true });
    try {
      const result = await work();
      setState({ result });
      return result;
    } catch (error) {
      setState({ error: requestErrorOf(error) });
      return undefined;
    }
  }
  return { ...state, run, reset: () => setState({}) };
}
