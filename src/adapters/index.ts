export { type MercuriusPubSub, toMercurius } from './mercurius';
export { toTypeGraphQL, type TypeGraphQLPubSub } from './type-graphql';
