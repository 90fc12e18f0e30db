import { whole } from './measure.js';

const [WIDTH, LABELS, BARS, ROW] = [760, 230, 440, 24];

/** Bars of requests a second, one group for each kind of work, each to its own scale. */
export function chart(groups) {
  const marks = [];
  let y = 10;
  for (const { title, results } of groups) {
    marks.push(`<text x="16" y="${(y += ROW)}" font-weight="600">${title}</text>`);
    const most = Math.max(...results.map(({ perSecond }) => perSecond));
    for (const { name, perSecond } of results) {
      const length = Math.round((perSecond / most) * BARS);
      y += ROW;
      marks.push(
        `<text x="${LABELS - 10}" y="${y}" text-anchor="end">${name}</text>`,
        `<rect x="${LABELS}" y="${y - 14}" width="${length}" height="18" rx="2" fill="${name.startsWith('Outrigger') ? '#0b6e99' : '#b4bcc4'}"/>`,
        `<text x="${LABELS + length + 8}" y="${y}">${whole(perSecond)}</text>`,
      );
    }
    y += 10;
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + 10}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="#1f2933">
<title>Requests a second; longer is better</title>
<rect width="100%" height="100%" fill="#fff"/>
${marks.join('\n')}
</svg>
`;
}
