// What is loaded on demand of Kubernetes' client. A dynamic import of the package itself would bundle all of it.
export { KubeConfig, PortForward } from '@kubernetes/client-node';
