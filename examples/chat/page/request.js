/** Runs a query or a mutation, and gives its data. */
export async function request(client, query, variables) {
  for await (const { data, errors } of client.iterate({ query, variables })) {
    if (errors) throw new Error(errors[0].message);
    return data;
  }
  throw new Error('the connection closed');
}
