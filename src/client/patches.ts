import type { Result } from './transport.js';

/**
 * Returns the `readPatch` of one operation.
 * What is patched is the JSON of the last `data`, so the application may change or freeze the objects that it gets.
 */
export function createPatchReader(): (result: Result) => unknown {
  let json = '';
  return (result) => {
    const edits = result.extensions?.resume?.edits;
    if (edits) {
      json = edits.map((edit) => (typeof edit === 'string' ? edit : json.slice(...edit))).join('');
      result.data = JSON.parse(json);
    } else if (result.data) json = JSON.stringify(result.data);
    return edits;
  };
}
