// Numbers and names, for people.

const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 });

/** @param {number} number */
export const count = (number) => compact.format(number);

/** @param {number} number @param {string} noun */
export const plural = (number, noun) => `${number < 10000 ? number : count(number)} ${noun}${number === 1 ? '' : 's'}`;

/** @param {number | undefined} perSecond */
export const rate = (perSecond) => (perSecond == null ? '–' : `${count(perSecond >= 100 ? Math.round(perSecond) : perSecond)}/s`);

/** @param {number | null | undefined} micros */
export function time(micros) {
  if (micros == null) return '–';
  if (micros < 1e3) return `${Math.round(micros)} µs`;
  return micros < 1e6 ? `${+(micros / 1e3).toFixed(1)} ms` : `${+(micros / 1e6).toFixed(2)} s`;
}

/** @param {number | undefined} size */
export function bytes(size) {
  if (!size) return '–';
  const step = Math.min(3, Math.floor(Math.log2(size) / 10));
  return `${+(size / 1024 ** step).toFixed(1)} ${['B', 'KiB', 'MiB', 'GiB'][step]}`;
}

/** @param {number} seconds */
export function age(seconds) {
  const [size, unit] = [[86400, 'd'], [3600, 'h'], [60, 'min']].find(([least]) => seconds >= least) ?? [1, 's'];
  return `${Math.floor(seconds / size)} ${unit}`;
}

/** @param {string | number | undefined} moment */
export const clock = (moment) => (moment ? new Date(moment).toLocaleTimeString('en-GB') : '–');

/** How many calls an actor may run at once. @param {number} limit */
export const limit = (limit) => (limit >= 2 ** 32 - 1 ? 'no limit' : `${limit}`);

/** @param {string} text @param {number} most */
export const cut = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join('')}…` : text);

/** @param {{ name: string }} a @param {{ name: string }} b */
export const byName = (a, b) => collator.compare(a.name, b.name);
const collator = new Intl.Collator('en', { numeric: true });
