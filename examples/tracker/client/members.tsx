import { useQuery, useSubscription } from '@apollo/client/react';
import { type Account, MEMBERS, ONLINE, REMOVE_MEMBER } from '../operations';
import { LIVE } from './apollo';
import { useWrite } from './write';

export function Members({ me }: { me: Account }) {
  const members = useQuery(MEMBERS, LIVE).data?.members;
  const online = useSubscription(ONLINE).data?.online;
  const { write, isBusy, failure } = useWrite();

  return (
    <section className="card members" aria-label="Members">
      <h2>Members</h2>
      <ul>
        {members?.map(({ id, name }) => (
          <li key={id}>
            <span className={online?.includes(id) ? 'dot on' : 'dot'}>{name}</span>
            <small>{online?.includes(id) && 'online'}</small>
            {me.isAdmin && id !== me.id && (
              <button disabled={isBusy} onClick={() => write(REMOVE_MEMBER, { id })}>
                Remove
              </button>
            )}
          </li>
        ))}
      </ul>
      {failure}
    </section>
  );
}
