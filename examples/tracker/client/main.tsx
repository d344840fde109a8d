import { ApolloProvider } from '@apollo/client/react';
import { StrictMode } from 'react';
import { createRoot } from 'react-dom/client';
import { client } from './apollo';
import { SignIn, Tracker } from './app';
import { initial } from './session';
import './style.css';

createRoot(document.getElementById('root')!).render(
  <StrictMode>
    <ApolloProvider client={client}>
      {initial.me ? <Tracker me={initial.me} /> : <SignIn accounts={initial.accounts!} />}
    </ApolloProvider>
  </StrictMode>,
);
