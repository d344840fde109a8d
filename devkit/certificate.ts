import { generate } from 'selfsigned';

/** A self-signed certificate, in the form that Node's TLS options take. It is its own authority. */
export interface Certificate {
  ca: string;
  cert: string;
  key: string;
}

/** Makes a certificate for 127.0.0.1, which a server and its clients can both present. */
export async function createCertificate(): Promise<Certificate> {
  const { cert, private: key } = await generate([{ name: 'commonName', value: 'test' }], {
    keyType: 'ec',
    algorithm: 'sha256',
    extensions: [{ name: 'subjectAltName', altNames: [{ type: 7, ip: '127.0.0.1' }] }],
  });
  return { ca: cert, cert, key };
}
