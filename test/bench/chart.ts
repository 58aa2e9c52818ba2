import { figure, type Result, titleOf } from './results.js';

const PANEL = { width: 440, label: 140, bar: 230, heading: 46, row: 20, gap: 18 };
const MARGIN = 20;

function text(x: number, y: number, content: string, attributes = ''): string {
  const escaped = content.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${x}" y="${y}" ${attributes}>${escaped}</text>`;
}

function panel({ title, unit, cases }: Result): string[] {
  const most = Math.max(...cases.map(({ median }) => median.value));
  const bars = cases.flatMap(({ label, server, median }, index) => {
    const y = PANEL.heading + index * PANEL.row;
    const width = Math.max(1, Math.round((median.value / most) * PANEL.bar));
    const [fill, weight] = server === 'realtime' ? ['#e0234e', 'font-weight="600"'] : ['#9aa4b2', ''];
    return [
      text(0, y + 11, titleOf(label), weight),
      `<rect x="${PANEL.label}" y="${y}" width="${width}" height="14" rx="2" fill="${fill}"/>`,
      text(PANEL.label + width + 6, y + 11, figure(median.value), weight),
    ];
  });
  return [
    text(0, 16, title, 'font-size="14" font-weight="600"'),
    text(0, 34, `${unit}; less is better`, 'fill="#59636e"'),
    ...bars,
  ];
}

/** A bar chart for each result, two abreast. Each has its own scale, from zero. */
export function chart(results: Result[]): string {
  const step = PANEL.heading + Math.max(...results.map(({ cases }) => cases.length)) * PANEL.row + PANEL.gap;
  const width = 2 * MARGIN + Math.min(2, results.length) * PANEL.width;
  const height = MARGIN + Math.ceil(results.length / 2) * step;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img" font-family="system-ui, sans-serif" font-size="12" fill="#1f2328">`,
    '<title>Server CPU time and memory of nestjs-realtime and its peers</title>',
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...results.flatMap((result, index) => [
      `<g transform="translate(${MARGIN + (index % 2) * PANEL.width} ${MARGIN + (index >> 1) * step})">`,
      ...panel(result),
      '</g>',
    ]),
    '</svg>\n',
  ].join('\n');
}
