import type { ContenderResult, RowResult } from './results';

/** A number to three significant digits, which is more than two runs agree on. */
export function figure(value: number): string {
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
}

/** A row's medians, ratios and targets, for the progress output. */
export function summary(result: RowResult): string {
  const medians = Object.entries(result.contenders).map(([name, it]) => `${name} ${outcome(it)}`);
  const ratios = Object.entries(result.ratios).map(([name, ratio]) => {
    const { must, aim, baseline } = result;
    const targets = ` (must ${times(must)}, aim ${times(aim)}: ${verdict(result)})`;
    return `\n  ${times(ratio)} ${name}${name === baseline && verdict(result) ? targets : ''}`;
  });
  return `  median  ${medians.join('   ')}${ratios.join('')}`;
}

/** All rows as a Markdown table. */
export function table(results: RowResult[]): string {
  const header = ['workload', 'unit', 'ours', 'baseline', 'ratio', 'must', 'aim', 'verdict', 'others'];
  const lines = results.map((result) => {
    const { contenders, ratios, baseline } = result;
    const others = Object.keys(contenders)
      .filter((name) => name !== 'ours' && name !== baseline)
      .map((name) => {
        const ratio = name in ratios ? `, ratio ${times(ratios[name])}` : '';
        return `${name}: ${outcome(contenders[name])}${ratio}`;
      });
    return [
      result.title,
      result.unit,
      outcome(contenders.ours),
      baseline in contenders ? `${baseline}: ${outcome(contenders[baseline])}` : '',
      times(ratios[baseline]),
      times(result.must),
      times(result.aim),
      verdict(result),
      others.join('; '),
    ];
  });
  return [header, header.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

function outcome(result: ContenderResult | undefined): string {
  if (result?.median === undefined) return result?.failure ?? '';
  const extras = Object.entries(result.extras ?? {}).map(([unit, value]) => `${figure(value)} ${unit}`);
  return figure(result.median) + (extras.length > 0 ? ` (${extras.join(', ')})` : '');
}

function times(ratio: number | undefined): string {
  return ratio === undefined ? '' : `${figure(ratio)}×`;
}

function verdict({ ratios, baseline, must, aim }: RowResult): string {
  const ratio = ratios[baseline];
  if (ratio === undefined || must === undefined) return '';
  if (ratio < must) return 'BELOW MUST';
  return aim !== undefined && ratio >= aim ? 'aim met' : 'must met';
}
