import { useSubscription } from '@apollo/client/react';
import { useState } from 'react';
import { ADD_COMMENT, type Comment, COMMENTS, type Issue } from '../operations';
import { Author } from './author';
import { Composer } from './write';

export function Comments({ issue: { id: issueId, title } }: { issue: Issue }) {
  // They are kept by id, because a comment can be both in the first result and in an event.
  const [byId, setById] = useState(new Map<string, Comment>());
  useSubscription(COMMENTS, {
    variables: { issueId },
    fetchPolicy: 'no-cache',
    // `data` would hold only the latest result, and a replay brings many at once.
    ignoreResults: true,
    onData({ data: { data } }) {
      const added = data?.comments.map((comment) => [comment.id, comment] as const) ?? [];
      setById((known) => new Map([...known, ...added]));
    },
  });
  const comments = [...byId.values()].sort((a, b) => a.createdAt - b.createdAt);

  return (
    <section className="card comments" aria-label="Comments">
      <h2>{title}</h2>
      <ul>
        {comments.map(({ id, text, authorId, createdAt }) => (
          <li key={id}>
            <small>
              <Author id={authorId} /> · {new Date(createdAt).toLocaleTimeString([], { timeStyle: 'short' })}
            </small>
            <p>{text}</p>
          </li>
        ))}
      </ul>
      <Composer
        label="New comment"
        maxLength={2000}
        mutation={ADD_COMMENT}
        variables={(id, text) => ({ issueId, id, text })}
      />
    </section>
  );
}
