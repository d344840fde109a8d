import { mkdirSync, writeFileSync } from 'node:fs';
import type { Profiler } from 'node:inspector';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { OUTPUT } from './results';

const SHOWN = 25;

/** Writes a row's profile for a browser's developer tools, and prints where most time was spent. */
export function reportProfile(row: string, profile: Profiler.Profile): void {
  const file = join(OUTPUT, `${row}.cpuprofile`);
  mkdirSync(OUTPUT, { recursive: true });
  writeFileSync(file, JSON.stringify(profile));

  const labels = new Map(profile.nodes.map((node) => [node.id, label(node)]));
  const selfTimes = new Map<string, number>();
  let total = 0;
  profile.samples?.forEach((id, index) => {
    const name = labels.get(id)!;
    const time = profile.timeDeltas?.[index] ?? 0;
    selfTimes.set(name, (selfTimes.get(name) ?? 0) + time);
    total += time;
  });

  console.log(`  self time, from ${relative('.', file)}`);
  for (const [name, time] of [...selfTimes].toSorted((a, b) => b[1] - a[1]).slice(0, SHOWN)) {
    console.log(`  ${((100 * time) / total).toFixed(1).padStart(5)}%  ${name}`);
  }
}

function label({ callFrame: { functionName, url, lineNumber } }: Profiler.ProfileNode): string {
  const file = url.startsWith('file:') ? relative('.', fileURLToPath(url)) : url;
  return `${functionName || '(anonymous)'}${file && `  ${file}:${lineNumber + 1}`}`;
}
