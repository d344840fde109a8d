// The page's operations. The server runs BOARD too, for the initial data.
import { gql, type TypedDocumentNode } from '@apollo/client';

export type Idea = { id: string; title: string; authorId: string; votes: number };
export type User = { id: string; name: string };
type Votes = Pick<Idea, 'id' | 'votes'>;
type NoVariables = Record<string, never>;

// Apollo Client adds `__typename` by itself, but the server doesn't, and the cache needs it in the initial data.
export const BOARD: TypedDocumentNode<{ ideas: Idea[] }, NoVariables> = gql`
  query Board {
    ideas {
      __typename
      id
      title
      authorId
      votes
    }
  }
`;

export const USER: TypedDocumentNode<{ user: User | null }, { id: string }> = gql`
  query User($id: ID!) {
    user(id: $id) {
      id
      name
    }
  }
`;

export const VOTE: TypedDocumentNode<{ vote: Votes }, { id: string }> = gql`
  mutation Vote($id: ID!) {
    vote(id: $id) {
      id
      votes
    }
  }
`;

export const VOTED: TypedDocumentNode<{ voted: Votes }, NoVariables> = gql`
  subscription Voted {
    voted {
      id
      votes
    }
  }
`;
