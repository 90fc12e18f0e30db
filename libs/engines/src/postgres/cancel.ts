import { connect, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import type { Handshake } from './handshake.js';

const CANCEL_REQUEST = 80877102;
const SSL_REQUEST = 80877103;
const TIMEOUT_MS = 3000;

function packet(...values: number[]): Buffer {
  const bytes = Buffer.alloc(4 + 4 * values.length);
  [bytes.length, ...values].forEach((value, index) => bytes.writeInt32BE(value, 4 * index));
  return bytes;
}

/**
 * Sends a CancelRequest. The server closes the socket after it has signalled the backend, so `true`
 * means that the request cannot arrive later; after `false` it still might.
 */
export function sendCancel({ endpoint, tls, processId, secretKey }: Handshake): Promise<boolean> {
  return new Promise((resolve) => {
    const plain = connect(endpoint);
    const finish = (delivered: boolean): void => {
      clearTimeout(timer);
      plain.destroy();
      resolve(delivered);
    };
    const timer = setTimeout(finish, TIMEOUT_MS, false);
    const request = (socket: Socket): void => {
      socket.on('end', () => finish(true)).resume();
      socket.write(packet(CANCEL_REQUEST, processId, secretKey));
    };
    plain.on('error', () => finish(false));
    if (!tls) return request(plain);
    plain.write(packet(SSL_REQUEST));
    plain.once('data', () => request(connectTls({ ...tls, socket: plain }).on('error', () => finish(false))));
  });
}
