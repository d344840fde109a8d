import { ApolloProvider } from '@apollo/client/react';
import { StrictMode } from 'react';
import { createRoot } from 'react-dom/client';
import { BOARD } from '../operations';
import { client } from './apollo';
import { Board } from './board';

// With the server's result in the cache, the board's first render needs no request.
const initialData = document.getElementById('initial-data')?.textContent;
if (initialData) client.writeQuery({ query: BOARD, data: JSON.parse(initialData) });

createRoot(document.getElementById('root')!).render(
  <StrictMode>
    <ApolloProvider client={client}>
      <Board />
    </ApolloProvider>
  </StrictMode>,
);
