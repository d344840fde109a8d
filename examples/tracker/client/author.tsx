import { useQuery } from '@apollo/client/react';
import { USER } from '../operations';

/** Loads its own data. All the authors on a page take one request and one database call, and are then cached. */
export function Author({ id }: { id: string }) {
  const { data } = useQuery(USER, { variables: { id } });
  return <cite>{data?.user?.name ?? '…'}</cite>;
}
