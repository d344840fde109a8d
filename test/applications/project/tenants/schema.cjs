// All tenants share one topic. Only the async context says who is asking: no resolver is told by an argument.
const { trace } = require('@opentelemetry/api');
const { buildSchema } = require('graphql');
const { cursorOf, withFilter } = require('graphql-redis-pubsub');
const { getPubSub, tenant } = require('./pubsub.cjs');

const schema = buildSchema(`
  type Note { owner: String!, text: String!, reader: String, execution: Int!, cursor: String }
  type Query { unused: Boolean }
  type Mutation { "Gives the id of the request's trace." addNote(text: String!): String! }
  type Subscription { byFilter(after: String): Note!, byWithFilter(after: String): Note! }
`);

const isOwn = (note) => note.owner === tenant.getStore();
let executions = 0;

async function resolve(note) {
  // As a database would, it answers later.
  await new Promise(setImmediate);
  return { ...note, reader: tenant.getStore(), execution: ++executions, cursor: cursorOf(note) };
}

schema.getMutationType().getFields().addNote.resolve = async (_, { text }) => {
  await getPubSub().publish('notes', { owner: tenant.getStore(), text });
  return trace.getActiveSpan().spanContext().traceId;
};

const { byFilter, byWithFilter } = schema.getSubscriptionType().getFields();
Object.assign(byFilter, {
  subscribe: (_, { after }) => getPubSub().asyncIterator('notes', { after, filter: isOwn }),
  resolve,
});
Object.assign(byWithFilter, {
  subscribe: withFilter((_, { after }) => getPubSub().asyncIterator('notes', { after }), isOwn),
  resolve,
});

module.exports = { schema };
