// Forms that do something to the lattice, and tell how it went.

import { h } from './dom.js';

/** @typedef {import('./dom.js').Child} Child */
/** @typedef {import('./api.js').Outcome} Outcome */

/** @param {string} label @param {Element} control @param {string} [hint] */
export const field = (label, control, hint) => h('label.field', h('span', label), control, hint && h('small', hint));

/** @param {string} name @param {object} [attributes] */
export const input = (name, attributes) => h('input', { name, autocomplete: 'off', autocapitalize: 'off', spellcheck: 'false', ...attributes });

/** @param {string} name @param {object} [attributes] */
export const area = (name, attributes) => h('textarea', { name, rows: 4, autocomplete: 'off', spellcheck: 'false', ...attributes });

/** @param {string} name @param {string[][]} options each a value and its label @param {string} [chosen] */
export const select = (name, options, chosen) => h('select', { name }, options.map(([value, label]) => h('option', { value, selected: value === chosen }, label)));

/** Fields of which the user sees one, by a choice called `source`. @param {[string, string, Child][]} ways each a value, its label and its fields */
export function either(ways) {
  const sets = ways.map(([, , fields], index) => h('fieldset.way', { disabled: index > 0 }, fields));
  const radio = ([value, label], index) => h('label', h('input', {
    type: 'radio', name: 'source', value, checked: index === 0, onchange: () => sets.forEach((set, other) => { set.disabled = other !== index; }),
  }), label);
  return [h('div.ways', { role: 'radiogroup', 'aria-label': 'Source' }, ways.map(radio)), sets];
}

/** @param {Outcome} outcome */
const told = ({ result, notes }) => [h('pre', result), notes.map((note) => h('pre.note', note))];

/** @param {Outcome} outcome @param {boolean} isBad */
function toast(outcome, isBad) {
  const note = h('div.toast', { class: isBad && 'bad' }, h('div', told(outcome)), h('button', { 'aria-label': 'Dismiss', onclick: () => note.remove() }, '×'));
  const toasts = document.getElementById('toasts');
  toasts.replaceChildren(...[...toasts.children].slice(-2), note);
  if (!isBad && !outcome.notes.length) setTimeout(() => note.remove(), 8000);
}

/**
 * Opens a form. A failure is shown in it, so that it can be mended and sent again. A success closes it, unless it `stays`.
 * @param {{ title: string, verb: string, isRisky?: boolean, stays?: boolean }} options @param {Child} fields
 * @param {(values: Record<string, any>, form: any) => Promise<Outcome>} perform
 */
export function open({ title, verb, isRisky, stays }, fields, perform) {
  const [outcome, go] = [h('div.outcome', { role: 'alert' }), h('button', { type: 'submit', class: isRisky ? 'danger' : 'primary' }, verb)];
  const onsubmit = async (event) => {
    event.preventDefault();
    if (go.ariaDisabled === 'true') return;
    Object.assign(go, { ariaDisabled: 'true', textContent: 'Working…' });
    outcome.replaceChildren();
    const [answer, isBad] = await perform(Object.fromEntries(new FormData(event.target)), event.target.elements)
      .then((done) => [done, false], (error) => [{ result: error.message, notes: [] }, true]);
    Object.assign(go, { ariaDisabled: 'false', textContent: verb });
    if (dialog.open && (isBad || stays)) return outcome.append(h('div', { class: isBad ? 'bad' : 'good' }, told(answer)));
    toast(answer, isBad);
    dialog.close();
  };
  const dialog = h('dialog', { 'aria-label': title }, h('form', { onsubmit }, h('h2', title), fields, outcome,
    h('div.tools', h('button', { type: 'button', onclick: () => dialog.close() }, stays ? 'Close' : 'Cancel'), go)));
  dialog.addEventListener('close', () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
}
