// The application of the rows on live queries: one list of issues, in which one row changes at a time.

/** The length of the list. */
export const ISSUES = 20;

/** The schema, less the directive `@live`. */
export const SCHEMA = `
  enum State { OPEN, CLOSED }
  type User { id: ID!, name: String! }
  type Issue { id: ID!, title: String!, state: State!, priority: Int!, comments: Int!, updatedAt: String!, assignee: User! }
  type Query { issues(project: ID!): [Issue!]! }
`;

/** Every client's operation. */
export const BOARD = {
  query: `query Board($project: ID!) @live {
    issues(project: $project) { id title state priority comments updatedAt assignee { id name } }
  }`,
  variables: { project: 'tracker' },
};

/** Every client's id for it, which is as long as those that graphql-ws makes. Only `bareSockets` needs them to agree. */
export const OPERATION_ID = '6f1c2a9e-0b7d-4e35-9a48-d3c5e7f10b26';

/** The issue that the update with this number changes. Updates count from 1. */
export const changedBy = (update: number): number => update % ISSUES;

/** The list after so many updates, each of which adds a comment to one issue. Its keys are those that `BOARD` selects. */
export function issuesAfter(updates: number) {
  return Array.from({ length: ISSUES }, (_, id) => {
    const comments = Math.floor((updates + ((ISSUES - id) % ISSUES)) / ISSUES);
    return {
      id: String(id),
      title: `The export of report ${id} times out for large projects`,
      state: 'OPEN',
      priority: id % 4,
      comments,
      updatedAt: new Date(Date.UTC(2025, 0, 1) + comments * 4_321_987).toISOString(),
      assignee: { id: String(id % 5), name: `Developer ${id % 5}` },
    };
  });
}
