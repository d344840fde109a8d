import type { OperationVariables, TypedDocumentNode } from '@apollo/client';
import { type SubmitEvent, useState } from 'react';
import { client } from './apollo';

/** Sends mutations, and says when one has failed. One whose answer was lost may have been stored all the same. */
export function useWrite() {
  const [state, setState] = useState<'idle' | 'busy' | 'failed'>('idle');

  async function write<V extends OperationVariables>(mutation: TypedDocumentNode<unknown, V>, variables: V) {
    setState('busy');
    const result = await client.mutate<unknown>({ mutation, variables }).catch(() => undefined);
    setState(result ? 'idle' : 'failed');
    return result !== undefined;
  }
  const failure = state === 'failed' && (
    <p role="alert">That may not have been saved. It is safe to try again.</p>
  );
  return { write, isBusy: state === 'busy', failure };
}

type Props<V> = {
  label: string;
  maxLength: number;
  mutation: TypedDocumentNode<unknown, V>;
  variables: (id: string, text: string) => NoInfer<V>;
};

/** A form for one line of text. A draft keeps its id until it is edited, so sending it again stores it once. */
export function Composer<V extends OperationVariables>({ label, maxLength, mutation, variables }: Props<V>) {
  const [draft, setDraft] = useState({ id: '', text: '' });
  const { write, isBusy, failure } = useWrite();

  async function submit(event: SubmitEvent) {
    event.preventDefault();
    if (await write(mutation, variables(draft.id, draft.text))) setDraft({ id: '', text: '' });
  }
  return (
    <form className="composer" onSubmit={(event) => void submit(event)}>
      <input
        aria-label={label}
        placeholder={label}
        maxLength={maxLength}
        readOnly={isBusy}
        value={draft.text}
        onChange={({ target }) => setDraft({ id: crypto.randomUUID(), text: target.value })}
      />
      <button disabled={isBusy || !draft.text.trim()}>Add</button>
      {failure}
    </form>
  );
}
