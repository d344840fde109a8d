import { useQuery } from '@apollo/client/react';
import { useState } from 'react';
import { ADD_ISSUE, BOARD, FIRST_VIEW, type Issue, STAR, UPDATE_ISSUE, type View } from '../operations';
import { LIVE } from './apollo';
import { Author } from './author';
import { initial } from './session';
import { Composer, useWrite } from './write';

type Props = { selectedId?: string; onSelect: (issue: Issue) => void };

export function Board({ selectedId, onSelect }: Props) {
  const [view, setView] = useState(FIRST_VIEW);
  // The server sends the page again whenever it changes, so there is nothing to merge, refetch or cache.
  const { data, previousData } = useQuery(BOARD, { ...LIVE, variables: view });
  const board = (data ?? previousData)?.board ?? initial.board;
  const turnTo = (page: number) => setView({ ...view, page });
  // The last page goes away when its issues leave.
  if (data && view.page > data.board.pageCount) turnTo(data.board.pageCount);

  return (
    <section className="card" aria-label="Issues">
      <nav>
        {(['OPEN', 'DONE', null] as const).map((state) => (
          <button
            key={state}
            aria-pressed={state === view.state}
            onClick={() => setView({ ...view, state, page: 1 })}
          >
            {{ OPEN: 'Open', DONE: 'Done', ALL: 'All' }[state ?? 'ALL']}
          </button>
        ))}
        <select
          aria-label="Sort"
          value={view.sort}
          onChange={({ target }) => setView({ ...view, sort: target.value as View['sort'], page: 1 })}
        >
          <option value="NEWEST">Newest first</option>
          <option value="PRIORITY">Most urgent first</option>
        </select>
      </nav>
      <ul aria-busy={!data}>
        {board?.issues.map((issue) => (
          <Row key={issue.id} issue={issue} selectedId={selectedId} onSelect={onSelect} />
        ))}
      </ul>
      {board?.issues.length === 0 && <p className="empty">No issues here.</p>}
      <nav className="pages">
        <button disabled={view.page === 1} onClick={() => turnTo(view.page - 1)}>
          Previous
        </button>
        <small>
          Page {view.page} of {board?.pageCount ?? 1}
        </small>
        <button disabled={view.page >= (board?.pageCount ?? 1)} onClick={() => turnTo(view.page + 1)}>
          Next
        </button>
      </nav>
      <Composer
        label="New issue"
        maxLength={200}
        mutation={ADD_ISSUE}
        variables={(id, title) => ({ id, title })}
      />
    </section>
  );
}

function Row({ issue, selectedId, onSelect }: Props & { issue: Issue }) {
  const { id, title, state, priority, starred, commentCount } = issue;
  const { write, isBusy, failure } = useWrite();
  return (
    <li aria-current={id === selectedId}>
      <button
        className="star"
        aria-label="Star"
        aria-pressed={starred}
        disabled={isBusy}
        onClick={() => write(STAR, { id, starred: !starred })}
      >
        {starred ? '★' : '☆'}
      </button>
      <div>
        <button className="title" onClick={() => onSelect(issue)}>
          {title}
        </button>
        <small>
          <Author id={issue.authorId} /> · {commentCount} {commentCount === 1 ? 'comment' : 'comments'}
        </small>
        {failure}
      </div>
      <select
        aria-label="Priority"
        className={`priority-${priority}`}
        value={priority}
        disabled={isBusy}
        onChange={({ target }) => write(UPDATE_ISSUE, { id, priority: Number(target.value) })}
      >
        <option value={1}>Urgent</option>
        <option value={2}>Normal</option>
        <option value={3}>Low</option>
      </select>
      <button
        disabled={isBusy}
        onClick={() => write(UPDATE_ISSUE, { id, state: state === 'OPEN' ? 'DONE' : 'OPEN' })}
      >
        {state === 'OPEN' ? 'Close' : 'Reopen'}
      </button>
    </li>
  );
}
