// Making elements, and bringing those on the page up to date. Text only ever becomes a text node.

/** @typedef {Node | string | number | null | undefined | false | Child[]} Child */
/** @typedef {Record<string, any>} Attributes */

const SHAPES = new Set(['svg', 'g', 'path', 'rect', 'text', 'circle', 'title', 'svg:a']);
/** @type {WeakMap<Node, Record<string, (event: any) => void>>} */
const handlers = new WeakMap();

/**
 * `tag` may be followed by classes, as in `p.note.wide`. An attribute such as `onclick` takes a function.
 * @param {string} tag @param {Attributes | Child} [attributes] @param {...Child} children @returns {any}
 */
export function h(tag, attributes, ...children) {
  const [name, ...classes] = tag.split('.');
  const element = SHAPES.has(name)
    ? document.createElementNS('http://www.w3.org/2000/svg', name.replace('svg:', ''))
    : document.createElement(name);
  if (attributes?.constructor !== Object) [attributes, children] = [{}, [attributes, ...children]];
  const own = {};
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith('on')) own[key.slice(2)] = value;
    else if (key === 'class') classes.push(value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? '' : value);
  }
  if (classes.some(Boolean)) element.setAttribute('class', classes.filter(Boolean).join(' '));
  handlers.set(element, own);
  element.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

for (const type of ['click', 'input', 'change', 'submit']) {
  document.addEventListener(type, (event) => event.composedPath().find((node) => {
    const handler = handlers.get(node)?.[type];
    handler?.(event);
    return handler;
  }));
}

/** @param {any} node @returns {string | null} */
const keyOf = (node) => node.getAttribute?.('data-key') ?? null;

/**
 * Makes `old` equal to `fresh` in place, so that focus, selection and scrolling stay. A child with a `data-key` is
 * only ever replaced by one with the same, so a click cannot land on another row's button.
 * @param {any} old @param {any} fresh
 */
export function morph(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const { name } of [...old.attributes]) {
    if (!fresh.hasAttribute(name) && name !== 'open') old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  if (old.nodeName === 'INPUT' && old.value !== fresh.value) old.value = fresh.value;
  handlers.set(old, handlers.get(fresh));
  const [spare, wanted] = [new Map(), [...fresh.childNodes]];
  const kind = (node) => `${node.nodeName} ${keyOf(node)}`;
  for (const child of old.childNodes) spare.get(kind(child))?.push(child) ?? spare.set(kind(child), [child]);
  const kept = wanted.map((child) => spare.get(kind(child))?.shift());
  for (const child of [...spare.values()].flat()) child.remove();
  let place = old.firstChild;
  wanted.forEach((child, index) => {
    if (kept[index]) morph(kept[index], child);
    if (kept[index] && kept[index] === place) place = place.nextSibling;
    else old.insertBefore(kept[index] ?? child, place);
  });
}

/** Asks for the page to be drawn again. */
export const redraw = () => document.dispatchEvent(new Event('redraw'));
