/**
 * Its constructor returns the object that it is given, so a subclass adds its private fields to that object. Such a field
 * can't be seen, copied or forged, and costs a fraction of an entry in a `WeakMap`.
 */
// oxlint-disable-next-line typescript/no-extraneous-class
export class Stamp {
  constructor(object: object) {
    return object;
  }
}
