import { useReactiveVar } from '@apollo/client/react';
import { useState } from 'react';
import type { Account, Issue } from '../operations';
import { failingVar, isLiveVar } from './apollo';
import { Board } from './board';
import { Comments } from './comments';
import { Members } from './members';
import { isRemovedVar } from './session';

export function SignIn({ accounts }: { accounts: Account[] }) {
  return (
    <form className="card notice" method="post" action="/sign-in">
      <h1>Sign in as</h1>
      {accounts.map(({ id, name, team, isAdmin }) => (
        <button key={id} name="user" value={id}>
          {name} <small>{isAdmin ? `${team}, admin` : team}</small>
        </button>
      ))}
    </form>
  );
}

export function Tracker({ me }: { me: Account }) {
  const [selected, select] = useState<Issue>();
  const isLive = useReactiveVar(isLiveVar);
  const isFailing = useReactiveVar(failingVar).length > 0;
  const isRemoved = useReactiveVar(isRemovedVar);
  const status = isFailing ? 'Out of date' : isLive ? 'Live' : 'Connecting';

  if (isRemoved) {
    return (
      <form className="card notice" method="post" action="/sign-out">
        <h1>You have been removed from {me.team}</h1>
        <button>Sign out</button>
      </form>
    );
  }
  return (
    <>
      <header>
        <h1>{me.team}</h1>
        <p role="status" className={status === 'Live' ? 'dot on' : 'dot warning'}>
          {status}
        </p>
        <form method="post" action="/sign-out">
          {me.name} <button>Sign out</button>
        </form>
      </header>
      <main>
        <Board selectedId={selected?.id} onSelect={select} />
        <aside>
          <Members me={me} />
          {selected && <Comments key={selected.id} issue={selected} />}
        </aside>
      </main>
    </>
  );
}
