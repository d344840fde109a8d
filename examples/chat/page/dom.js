/** Creates an element. Its content is always text, so a message can't add markup to the page. */
export function element(tag, className = '', textContent = '') {
  return Object.assign(document.createElement(tag), { className, textContent });
}
