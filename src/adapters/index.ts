export { withBackpressure } from './backpressure';
export { type GrafastPubSub, toGrafast } from './grafast';
export { type HiveOptions, type HivePubSub, toHive } from './hive';
export { type MercuriusPubSub, toMercurius } from './mercurius';
export { type PothosOptions, type PothosPubSub, toPothos } from './pothos';
export { toTypeGraphQL, type TypeGraphQLPubSub } from './type-graphql';
