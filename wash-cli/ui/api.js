// Talking to `wash ui`.

import { redraw } from './dom.js';

/** Takes a token out of the address bar, and keeps it for this tab. */
export function takeToken() {
  if (!location.hash.startsWith('#token=')) return;
  setToken(location.hash.slice('#token='.length));
  history.replaceState(null, '', '/#/');
}

/** @param {string} token */
export const setToken = (token) => sessionStorage.setItem('token', token.replace(/[^!-~]/g, ''));

/**
 * Fails with the server's reason, and with its `status` if it answered at all.
 * @param {string} path @param {Record<string, string>} query @param {BodyInit} [body] @returns {Promise<any>}
 */
export async function ask(path, query, body) {
  const token = sessionStorage.getItem('token');
  const response = await fetch(`/api/${path}?${new URLSearchParams(query)}`, {
    method: body === undefined ? 'GET' : 'POST',
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: body === undefined ? AbortSignal.timeout(20000) : null,
    body,
  }).catch(() => Promise.reject(new Error('The dashboard’s server does not answer.')));
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

/** @typedef {{ result: string, notes: string[] }} Outcome */

/** @param {string} name @param {object} fields @returns {Promise<Outcome>} */
export const act = (name, fields) => ask('action', {}, JSON.stringify({ [name]: fields }));

/** Sends a file to the lattice's store. @param {File} file @returns {Promise<string>} its reference */
export const upload = async (file) => (await ask('file', { name: file.name }, file)).reference;

/** @type {Map<string, { value?: any, error?: string, asked: number }>} */
const details = new Map();

/**
 * The latest answer to a question that only one page has. It is asked again for as long as that page is drawn.
 * @param {string} path @param {Record<string, string>} query @returns {{ value?: any, error?: string }}
 */
export function detail(path, query) {
  const key = JSON.stringify([path, query]);
  const known = details.get(key) ?? { asked: 0 };
  if (Date.now() - known.asked > 900) {
    for (const [other, { asked }] of details) if (Date.now() - asked > 30000) details.delete(other);
    details.set(key, { ...known, asked: Infinity });
    ask(path, query)
      .then((value) => ({ value }), (error) => ({ error: error.message }))
      .then((answer) => {
        details.set(key, { ...answer, asked: Date.now() });
        redraw();
      });
  }
  return known;
}
