const MAX_LENGTH = 80;

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(next[j]! + 1, row[j + 1]! + 1, row[j]! + (a[i] === b[j] ? 0 : 1)));
    }
    row = next;
  }
  return row[b.length]!;
}

/** A sentence that suggests the known name which `name` probably means, or an empty string. */
export function didYouMean(name: string, known: Iterable<string>): string {
  if (name.length > MAX_LENGTH) return '';
  const wanted = name.toLowerCase();
  let best: string | undefined;
  let bestDistance = Math.min(4, name.length / 2);
  for (const candidate of known) {
    const text = candidate.toLowerCase();
    const lacksAffix = text.endsWith(`.${wanted}`) || text === `${wanted}ms`;
    const distance = lacksAffix ? 1 : editDistance(wanted, text);
    if (distance < bestDistance) [best, bestDistance] = [candidate, distance];
  }
  return best === undefined ? '' : ` Did you mean ${JSON.stringify(best)}?`;
}
