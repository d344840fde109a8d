import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { RowResult } from './results';

/** The chart of docs/performance.md. */
export const CHART = join(__dirname, '../../docs/images/ratios.svg');

/** The rows that are drawn, with their labels. */
export const HEADLINES: Record<string, string> = {
  'real-viewer': "Results, one field each user's own",
  'real-results': 'Results per CPU-second, 1,000 sockets',
  'real-deflate': 'The same, compressed',
  'sse-results': 'The same, over server-sent events',
  'real-join': 'Sockets joined per CPU-second',
  'real-memory': 'Subscribed sockets per MB',
  'own-jit': "Each user's own results/s, compiled",
  where: 'Events/s, where picks 1 of 10,000',
  throughput: 'Messages/s, one topic',
  'fan-out': 'Fan-out to 1,000 iterators',
  filter: '1,000 filtered subscribers',
  churn: 'Subscribe and unsubscribe',
  idle: 'Idle iterators per MB',
  'durable-throughput': 'Durable topic, against a lossy one',
  'shared-one-scope': 'Shared execution, in process',
  'shared-sockets': 'Shared execution, over WebSockets',
  'loaders-events': 'Events/s with loaders',
  'mqtt-topics': 'MQTT, 1,000 topics',
};

const WIDTH = 760;
const PLOT = { left: 290, right: 700, top: 64 };
const ROW_HEIGHT = 28;
const BAR_HEIGHT = 16;
// The chart has a background of its own: an image can't know the theme of the page around it.
const COLOURS = { paper: '#ffffff', grid: '#d1d9e0', ink: '#1f2328', faint: '#59636e' };
const BAR_COLOURS = { better: '#0969da', worse: '#bc4c00' };

const escape = (words: string): string => words.replace(/[&<>"]/g, (sign) => `&#${sign.charCodeAt(0)};`);

/** A ratio as the chart and the manual's tables show it. */
export const times = (ratio: number): string =>
  `${ratio.toLocaleString('en-US', { maximumSignificantDigits: ratio < 100 ? 2 : 3 })}×`;

function text(x: number, y: number, words: string, attributes: string): string {
  return `<text x="${x}" y="${y}" ${attributes}>${escape(words)}</text>`;
}

/** The headline rows that have no ratio to the incumbent in these results. */
function unmeasured(results: Record<string, RowResult>): string[] {
  return Object.keys(HEADLINES).filter((name) => {
    const ratio = results[name]?.ratios.incumbent ?? NaN;
    return !(ratio > 0 && Number.isFinite(ratio));
  });
}

/** The headline ratios as an SVG: bars that start at 1×, on a log scale. Throws if one is missing. */
export function chart(results: Record<string, RowResult>): string {
  const missing = unmeasured(results);
  if (missing.length > 0) throw new Error(`The chart needs: npm run bench -- ${missing.join(' ')}`);
  const bars = Object.entries(HEADLINES).map(([name, label]) => {
    return { label, ratio: results[name]!.ratios.incumbent!, machine: results[name]!.machine };
  });

  const powers = bars.map(({ ratio }) => Math.log10(ratio));
  const low = Math.floor(Math.min(0, ...powers));
  const high = Math.max(1, ...powers);
  const x = (power: number) =>
    Math.round(PLOT.left + ((power - low) / (high - low)) * (PLOT.right - PLOT.left));
  const bottom = PLOT.top + bars.length * ROW_HEIGHT;
  const machines = [...new Set(bars.map(({ machine }) => machine))];
  const height = bottom + 38 + machines.length * 16;
  const title = 'How many times better than the incumbent';
  const peers =
    'Against graphql-redis-subscriptions, and graphql-mqtt-subscriptions for MQTT. Log scale; 1× is level.';
  const small = `font-size="12" fill="${COLOURS.faint}"`;

  const grid = Array.from({ length: Math.floor(high) - low + 1 }, (_, i) => low + i).flatMap((power) => [
    `<path d="M${x(power)} ${PLOT.top}V${bottom}" stroke="${power === 0 ? COLOURS.faint : COLOURS.grid}"/>`,
    text(x(power), bottom + 16, times(10 ** power), `text-anchor="middle" ${small}`),
  ]);
  const rows = bars.flatMap(({ label, ratio }, i) => {
    const y = PLOT.top + i * ROW_HEIGHT + (ROW_HEIGHT - BAR_HEIGHT) / 2;
    const [from, to] = [x(Math.min(0, powers[i]!)), x(Math.max(0, powers[i]!))];
    const fill = ratio < 1 ? BAR_COLOURS.worse : BAR_COLOURS.better;
    return [
      text(PLOT.left - 12, y + 13, label, 'text-anchor="end"'),
      `<rect x="${from}" y="${y}" width="${Math.max(1, to - from)}" height="${BAR_HEIGHT}" fill="${fill}"/>`,
      text(to + 6, y + 13, times(ratio), 'font-weight="bold"'),
    ];
  });

  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="14" fill="${COLOURS.ink}">`,
    `<title>${escape(title)}</title>`,
    `<desc>${escape(bars.map(({ label, ratio }) => `${label}: ${times(ratio)}`).join('; '))}</desc>`,
    `<rect x="0.5" y="0.5" width="${WIDTH - 1}" height="${height - 1}" rx="8" fill="${COLOURS.paper}" stroke="${COLOURS.grid}"/>`,
    text(20, 30, title, 'font-size="17" font-weight="bold"'),
    text(20, 49, peers, small),
    ...grid,
    ...rows,
    ...machines.map((machine, i) => text(20, bottom + 40 + i * 16, `Measured on ${machine}`, small)),
    '</svg>\n',
  ].join('\n');
}

/** Writes the chart, or throws and leaves the old one. */
export function draw(results: Record<string, RowResult>): void {
  const svg = chart(results);
  mkdirSync(dirname(CHART), { recursive: true });
  writeFileSync(CHART, svg);
}
