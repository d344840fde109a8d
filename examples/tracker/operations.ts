// The page's operations and their types. The server runs BOARD too, for the first render.
import { gql, type TypedDocumentNode } from '@apollo/client';

export type User = { id: string; name: string };
export type Account = User & { team: string; isAdmin: boolean };
export type Comment = { id: string; text: string; authorId: string; createdAt: number };
export type State = 'OPEN' | 'DONE';
export type Issue = {
  id: string;
  title: string;
  state: State;
  priority: number;
  authorId: string;
  commentCount: number;
  starred: boolean;
};
export type Page = { issues: Issue[]; pageCount: number };
export type View = { state: State | null; sort: 'NEWEST' | 'PRIORITY'; page: number };

type Operation<Data, Variables = Record<string, never>> = TypedDocumentNode<Data, Variables>;

export const FIRST_VIEW: View = { state: 'OPEN', sort: 'NEWEST', page: 1 };

export const BOARD: Operation<{ board: Page }, View> = gql`
  query Board($state: State, $sort: Sort!, $page: Int!) @live {
    board(state: $state, sort: $sort, page: $page) {
      pageCount
      issues {
        id
        title
        state
        priority
        authorId
        commentCount
        starred
      }
    }
  }
`;

export const MEMBERS: Operation<{ members: User[] }> = gql`
  query Members @live {
    members {
      id
      name
    }
  }
`;

export const USER: Operation<{ user: User | null }, { id: string }> = gql`
  query User($id: ID!) {
    user(id: $id) {
      id
      name
    }
  }
`;

export const COMMENTS: Operation<{ comments: Comment[] }, { issueId: string }> = gql`
  subscription Comments($issueId: ID!) {
    comments(issueId: $issueId) {
      id
      text
      authorId
      createdAt
    }
  }
`;

export const ONLINE: Operation<{ online: string[] }> = gql`
  subscription Online {
    online
  }
`;

export const ADD_ISSUE: Operation<unknown, { id: string; title: string }> = gql`
  mutation AddIssue($id: ID!, $title: String!) {
    addIssue(id: $id, title: $title)
  }
`;

export const UPDATE_ISSUE: Operation<unknown, { id: string; state?: State; priority?: number }> = gql`
  mutation UpdateIssue($id: ID!, $state: State, $priority: Int) {
    updateIssue(id: $id, state: $state, priority: $priority)
  }
`;

export const STAR: Operation<unknown, { id: string; starred: boolean }> = gql`
  mutation Star($id: ID!, $starred: Boolean!) {
    star(id: $id, starred: $starred)
  }
`;

export const ADD_COMMENT: Operation<unknown, { issueId: string; id: string; text: string }> = gql`
  mutation AddComment($issueId: ID!, $id: ID!, $text: String!) {
    addComment(issueId: $issueId, id: $id, text: $text)
  }
`;

export const REMOVE_MEMBER: Operation<unknown, { id: string }> = gql`
  mutation RemoveMember($id: ID!) {
    removeMember(id: $id)
  }
`;
