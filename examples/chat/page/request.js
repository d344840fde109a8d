/** Runs a query or a mutation, and gives its data. An error keeps the server's `extensions`, which hold its code. */
export async function request(client, query, variables) {
  for await (const { data, errors } of client.iterate({ query, variables })) {
    if (errors) throw Object.assign(new Error(errors[0].message), { extensions: errors[0].extensions });
    return data;
  }
  throw new Error('the connection closed');
}
