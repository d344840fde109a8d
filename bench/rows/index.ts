import type { AnyRow } from '../harness/row';
import { ceilingRow } from './ceiling';
import { clientRows } from './clients';
import { clusterRows } from './cluster';
import { durableRows } from './durable';
import { engineRows } from './engine';
import { flatRows } from './flat';
import { guardRows } from './guard';
import { liveRows } from './live';
import { loadersRows } from './loaders';
import { mqttRows } from './mqtt';
import { outboxRows } from './outbox';
import { presenceRows } from './presence';
import { realRows } from './real';
import { resumeRows } from './resume';
import { sharedRows } from './shared';
import { streamRows } from './streams';
import { tracingRows } from './tracing';
import { whereRows } from './where';

/** Every row, in the order of the table. */
export const rows: AnyRow[] = [
  ...realRows,
  ...engineRows,
  ceilingRow,
  ...flatRows,
  ...whereRows,
  ...clusterRows,
  ...clientRows,
  ...tracingRows,
  ...durableRows,
  ...resumeRows,
  ...streamRows,
  ...guardRows,
  ...liveRows,
  ...outboxRows,
  ...sharedRows,
  ...loadersRows,
  ...presenceRows,
  ...mqttRows,
];
