import { useMutation, useQuery, useSubscription } from '@apollo/client/react';
import { useState } from 'react';
import { BOARD, type Idea, USER, VOTE, VOTED } from '../operations';

export function Board() {
  const [showAuthors, setShowAuthors] = useState(true);
  const { data, previousData, loading, error, refetch } = useQuery(BOARD, {
    // A refetch after a gap must not join a request that began before the gap.
    context: { revalidate: true, queryDeduplication: false },
    // Otherwise a refetch bypasses the cache's rule for `votes`, and a slow reply undoes a newer event.
    refetchWritePolicy: 'merge',
  });
  // Each event has an idea's id, so the cache updates that idea wherever it is shown.
  const live = useSubscription(VOTED);

  return (
    <main>
      <h1>Ideas</h1>
      <button disabled={loading} onClick={() => void refetch().catch(() => {})}>
        Refresh
      </button>
      <label>
        <input type="checkbox" checked={showAuthors} onChange={() => setShowAuthors(!showAuthors)} />
        Show authors
      </label>
      {error && <p role="alert">The ideas may be out of date: {error.message}</p>}
      {live.error && (
        <p role="alert">
          Live updates have stopped. <button onClick={live.restart}>Restart</button>
        </p>
      )}
      <table>
        <tbody>
          {(data ?? previousData)?.ideas.map((idea) => (
            <tr key={idea.id}>
              <th scope="row">{idea.title}</th>
              <td>{showAuthors && <Author id={idea.authorId} />}</td>
              <td>
                <VoteButton idea={idea} />
              </td>
            </tr>
          ))}
        </tbody>
      </table>
    </main>
  );
}

/** Loads its own data, and knows nothing of the other authors on the page. */
function Author({ id }: { id: string }) {
  const { data, loading } = useQuery(USER, { variables: { id } });
  return loading ? '…' : <cite>{data?.user?.name ?? 'Unknown'}</cite>;
}

function VoteButton({ idea }: { idea: Idea }) {
  const [vote, { error }] = useMutation(VOTE, { variables: { id: idea.id } });
  return (
    <>
      <button onClick={() => void vote().catch(() => {})}>▲ {idea.votes}</button>
      {error && <span role="alert"> Your vote may not have counted.</span>}
    </>
  );
}
